#include "file/actor.h"

#include "system/error.h"
#include "system/hash.h"
#include "system/os.h"

#include <errno.h>

vershm_status actor_init(struct actor *actor, struct store *store)
{
    uint32_t options = (uint32_t)store->header.options;
    *actor = (struct actor){.control = store->control,
                            .store = store,
                            .evicts = store->file.writable ? options & EVICTION_OPTIONS : 0,
                            .ordered = options & VERSHM_ORDERED,
                            .draws = os_now_ns(),
                            .client_id = VERSHM_MAX_CLIENTS};
    if (actor_extend(actor, sizeof(struct control)))
        return VERSHM_OK;
    return fail_to_reach(actor, "size", 0);
}

void actor_destroy(struct actor *actor)
{
    while (actor->mapping_count)
        mapping_release(actor->mappings[--actor->mapping_count]);
}

static void hold_mapping(struct actor *actor, struct mapping *mapping)
{
    /* In this order, as another thread may fork meanwhile. */
    actor->mappings[actor->mapping_count] = mapping;
    atomic_signal_fence(memory_order_seq_cst);
    actor->mapping_count++;
}

void actor_trim(struct actor *actor)
{
    struct mapping *newest = actor->mappings[--actor->mapping_count];
    actor_destroy(actor);
    hold_mapping(actor, newest);
}

static bool take_longer_mapping(struct actor *actor, uint64_t size)
{
    struct store *store = actor->store;
    uint32_t count = actor->mapping_count;
    errno = ENOMEM;
    struct mapping *newer =
        count < MAX_MAPPINGS ? mapping_acquire(&store->mapping, &store->file, size) : NULL;
    if (!newer) {
        actor->map_error = errno;
        return false;
    }
    if (count && newer == actor->mappings[count - 1]) {
        mapping_release(newer); /* It has grown where it lies. */
        return true;
    }
    hold_mapping(actor, newer);
    actor->base = newer->base;
    /* So that the next call trims. */
    atomic_store_explicit(&actor->ready_to_read, NULL, memory_order_relaxed);
    atomic_store_explicit(&actor->ready_to_write, NULL, memory_order_relaxed);
    return true;
}

bool actor_extend(struct actor *actor, uint64_t end)
{
    actor->map_error = 0;
    /* Most offsets past the end are garbage from a reused block, and worth no system call. */
    if (actor->size && (end + PAGE_BYTES - 1) / PAGE_BYTES > load_seq(&actor->control->pages))
        return false;

    uint64_t size = store_size(actor->store);
    uint32_t count = actor->mapping_count;
    if ((count == 0 || actor->mappings[count - 1]->length < size) &&
        !take_longer_mapping(actor, size))
        return false;
    actor->size = max_u64(actor->size, size);
    return end <= actor->size;
}

vershm_status actor_fail_to_reach(struct actor *actor, const char *what, uint64_t word)
{
    if (!actor->map_error)
        return fail_damaged(what, word_offset(word));
    errno = actor->map_error;
    (void)fail_system("cannot map %s", actor->store->file.path);
    return VERSHM_SYSTEM;
}

uint32_t actor_pages(struct actor *actor)
{
    uint64_t pages = min_u64(load_seq(&actor->control->pages), MAX_PAGES);
    (void)actor_at(actor, 0, pages * PAGE_BYTES);
    return (uint32_t)(actor->size / PAGE_BYTES);
}

uint64_t actor_random(struct actor *actor)
{
    uint64_t count = actor->draws++;
    return XXH3_64bits_withSeed(&count, sizeof count, actor->thread_name);
}
