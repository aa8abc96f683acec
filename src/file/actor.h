/* One thread's view of one store. Everything above this layer works through an actor, and reaches
 * the file only by actor_at(), which checks every offset against the file's size. */
#ifndef VERSHM_ACTOR_H
#define VERSHM_ACTOR_H

#include "file/store.h"

/* Free blocks that this actor will try first: see heap.h. */
struct cache {
    uint64_t offsets[CACHE_BLOCKS];
    uint8_t classes[CACHE_BLOCKS];
    uint8_t of_class[CLASS_COUNT]; /* A bit for each entry. */
    uint8_t filled;
    uint8_t next_victim;
};

/* The last race that an actor lost on a single record: see contention.h. */
struct race {
    uint64_t hash;
    uint64_t version;
    uint64_t commits; /* The client's, then. */
    uint64_t ended_ns;
    uint32_t streak;
};

/* How far the search for one block has come: see reclaim.h. */
struct effort {
    uint32_t size_class;
    uint32_t rung;
    uint32_t times;      /* On that rung, as are the next two. */
    uint32_t first_page; /* That it audited. */
    uint32_t fruitless;  /* Tries that freed nothing. */
    bool skips_chores;
    vershm_status refusal; /* Why the file would not grow. */
};

struct key;

/* Mappings double in length, from 2 MiB to twice the largest file, unless address space is short.
 */
enum { MAX_MAPPINGS = 20 };

struct actor {
    /* The handle, if a call that reads, or writes, may skip its preparations. Anybody may clear
     * them. */
    _Atomic(const vershm *) ready_to_read;
    _Atomic(const vershm *) ready_to_write;

    unsigned char *base;
    uint64_t size;
    struct control *control;
    struct store *store;
    size_t usual_size; /* Of the value that it read last. */
    uint32_t evicts;   /* The store's option. 0 also under a read-only handle. */
    bool ordered;

    struct client *client; /* NULL until its first write. */
    shared_u64 *guards;    /* The client's guards for calls, or those for cleaning up. */
    uint32_t client_id;
    uint32_t thread_id;     /* As the kernel writes it into a robust mutex. */
    bool threadless;        /* It is a context's, and so can hold no mutex of its own. */
    _Atomic uint64_t owner; /* Under which it takes slots: see presence_new_owner(). */
    struct cache cache;

    /* What lower layers ask of higher ones: a client slot for a reader that must pin a value, space
     * for the heap (see reclaim.h), and whether the thread's transaction has a key. */
    bool (*attach)(struct actor *actor);
    vershm_status (*make_room)(struct actor *actor, struct effort *effort);
    bool (*needs_key)(struct actor *actor, const struct key *key);

    uint64_t sparse_leaf; /* One of the tree that is due for index_tidy(). 0: none. */
    uint64_t untidy_hash; /* Leads to a segment that is due for index_tidy(), if the next is set. */
    bool has_untidy;
    uint32_t crowding; /* Inserts to make into crowded segments before it tries to rebuild one. */
    uint32_t settling; /* Times to take a larger block before it searches for room again. */
    uint32_t idling;   /* Times to evict before it looks for other room again. */

    uint64_t thread_name; /* Random, and the same for all actors of a thread. */
    uint64_t draws;       /* Of actor_random(). */
    uint64_t attempt;     /* Its status while it tries to commit, else 0. */
    uint64_t drops;       /* Tombstones that this actor has dropped. */
    uint64_t merges;      /* Of leaves of the tree. */
    uint32_t conflicts;   /* That it has met, for sampling. */
    struct race race;
    uint64_t unlisted_waits; /* So many had begun when it last found none: see roster.h. */
    uint32_t probed_client; /* The holder that it last asked the kernel about: see queue_probe(). */
    uint32_t probed_ms;
    int map_error; /* Why the file's new part could not be mapped. 0: it could. */

    /* The last is in use. A call may still hold pointers into the others. */
    struct mapping *mappings[MAX_MAPPINGS];
    uint32_t mapping_count;
};

INTERNAL vershm_status actor_init(struct actor *actor, struct store *store);
INTERNAL void actor_destroy(struct actor *actor);

/* Lets go of outgrown mappings. No pointer into the file may be live. */
INTERNAL void actor_trim(struct actor *actor);

/* Catches up with the file's growth. Returns whether the file then reaches to `end`. */
INTERNAL COLD bool actor_extend(struct actor *actor, uint64_t end);

/* The bytes at a place in the file, or NULL if they are not all inside it. Offset and size are
 * below 2^63. The pointer lasts until the API call returns. */
HOT void *actor_at(struct actor *actor, uint64_t offset, uint64_t size)
{
    if (unlikely(offset + size > actor->size) && !actor_extend(actor, offset + size))
        return NULL;
    return actor->base + offset;
}

/* Whether these bytes are within the file as the actor last saw it. */
HOT bool actor_knows(const struct actor *actor, uint64_t offset, uint64_t size)
{
    return offset + size <= actor->size;
}

/* Returns whether the file has grown since. */
static inline bool actor_catch_up(struct actor *actor)
{
    return actor_extend(actor, actor->size + 1);
}

/* As actor_at(), for the offset in a word, or in a field that may hold anything. */
HOT void *actor_follow(struct actor *actor, uint64_t word, uint64_t size)
{
    uint64_t offset = word_offset(word);
    return likely(offset >= sizeof(struct control)) ? actor_at(actor, offset, size) : NULL;
}

/* The status for something that should have been inside the file and sound, and was not. */
INTERNAL COLD vershm_status actor_fail_to_reach(struct actor *actor, const char *what,
                                                uint64_t word);
static inline vershm_status fail_to_reach(struct actor *actor, const char *what, uint64_t word)
{
    return actor_fail_to_reach(actor, what, word) == VERSHM_SYSTEM ? VERSHM_SYSTEM : VERSHM_CORRUPT;
}

/* Whether somebody has aborted the commit that the actor is trying. */
static inline bool actor_lost_commit(const struct actor *actor)
{
    return actor->attempt && load_seq(&actor->client->status) != actor->attempt;
}

/* The file's pages, all of them in reach. */
INTERNAL uint32_t actor_pages(struct actor *actor);

/* For jitter. */
INTERNAL uint64_t actor_random(struct actor *actor);

#endif
