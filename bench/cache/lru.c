#include "cache/lru.h"

#include "basics.h"

struct lru_link {
    uint32_t older;
    uint32_t newer;
    bool held;
};

void lru_init(struct lru *lru, uint64_t range, uint64_t capacity)
{
    *lru = (struct lru){.links = allocate(range + 1, sizeof *lru->links), .capacity = capacity};
}

void lru_free(struct lru *lru)
{
    free(lru->links);
}

static void drop(struct lru *lru, uint32_t index)
{
    struct lru_link *link = &lru->links[index];
    lru->links[link->older].newer = link->newer;
    lru->links[link->newer].older = link->older;
    link->held = false;
    lru->held--;
}

static void add_as_newest(struct lru *lru, uint32_t index)
{
    uint32_t newest = lru->links[0].older;
    lru->links[index] = (struct lru_link){.older = newest, .newer = 0, .held = true};
    lru->links[newest].newer = index;
    lru->links[0].older = index;
    lru->held++;
}

bool lru_request(struct lru *lru, uint32_t id)
{
    bool hit = lru->links[id + 1].held;
    if (hit)
        drop(lru, id + 1);
    add_as_newest(lru, id + 1);
    if (lru->held > lru->capacity)
        drop(lru, lru->links[0].newer);
    return hit;
}
