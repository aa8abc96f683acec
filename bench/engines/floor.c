/* The floor: a shared array of seqlock records, indexed by id and written in place. It hashes
 * nothing, compares no key and cannot grow. A frozen writer stalls it and a killed one ruins it. It
 * is no peer: it shows what the memory system alone costs. */
#include "basics.h"
#include "engines/engine.h"

#include <fcntl.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <unistd.h>

#define SPINS_BEFORE_YIELD 128

struct slot {
    _Atomic uint64_t sequence; /* Odd while a writer is inside. */
    char value[];
};

struct store {
    char *slots;
    size_t slot_bytes;
    struct shape shape;
};

static void *store_open(const struct site *site, bool create)
{
    struct store *store = allocate(1, sizeof *store);
    store->shape = site->shape;
    store->slot_bytes = roundup(sizeof(struct slot) + site->shape.value_size, CACHE_LINE_BYTES);
    size_t bytes = store->slot_bytes * site->shape.records;
    char path[PATH_MAX];
    site_path(site, "array", path);
    int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0 || (create && ftruncate(fd, (off_t)bytes) != 0))
        die_errno("cannot make %s", path);
    store->slots = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (store->slots == MAP_FAILED)
        die_errno("cannot map %s", path);
    close(fd);
    return store;
}

static void store_close(void *handle)
{
    struct store *store = handle;
    munmap(store->slots, store->slot_bytes * store->shape.records);
    free(store);
}

static struct slot *slot_of(const struct store *store, const void *key)
{
    return (struct slot *)(store->slots + key_id(key) * store->slot_bytes);
}

static uint64_t await_even(struct slot *slot)
{
    for (unsigned spins = 1;; spins++) {
        uint64_t sequence = atomic_load_explicit(&slot->sequence, memory_order_acquire);
        if (sequence % 2 == 0)
            return sequence;
        if (spins % SPINS_BEFORE_YIELD == 0)
            sched_yield();
    }
}

static void lock(struct slot *slot)
{
    uint64_t sequence;
    do
        sequence = await_even(slot);
    while (!atomic_compare_exchange_weak(&slot->sequence, &sequence, sequence + 1));
    /* Pairs with the fence in get(): whoever copies a new byte also sees the odd sequence. */
    atomic_thread_fence(memory_order_release);
}

static void unlock(struct slot *slot)
{
    uint64_t sequence = atomic_load_explicit(&slot->sequence, memory_order_relaxed);
    atomic_store_explicit(&slot->sequence, sequence + 1, memory_order_release);
}

static void get(void *handle, const void *key, void *value)
{
    struct store *store = handle;
    struct slot *slot = slot_of(store, key);
    uint64_t sequence;
    do {
        sequence = await_even(slot);
        memcpy(value, slot->value, store->shape.value_size);
        atomic_thread_fence(memory_order_acquire);
    } while (atomic_load_explicit(&slot->sequence, memory_order_relaxed) != sequence);
}

static void get_many(void *handle, const void *keys, size_t count, void *values)
{
    struct store *store = handle;
    for (size_t i = 0; i < count; i++) {
        const char *slot = (const char *)slot_of(store, key_at(&store->shape, keys, i));
        for (size_t offset = 0; offset < store->slot_bytes; offset += CACHE_LINE_BYTES)
            __builtin_prefetch(slot + offset);
    }
    for (size_t i = 0; i < count; i++)
        get(store, key_at(&store->shape, keys, i), value_at(&store->shape, values, i));
}

static void put(void *handle, const void *key, const void *value)
{
    struct store *store = handle;
    struct slot *slot = slot_of(store, key);
    lock(slot);
    memcpy(slot->value, value, store->shape.value_size);
    unlock(slot);
}

static void update(void *handle, const void *key)
{
    struct store *store = handle;
    struct slot *slot = slot_of(store, key);
    lock(slot);
    value_add(&store->shape, slot->value, 1);
    unlock(slot);
}

static void transfer(void *handle, const void *keys)
{
    struct store *store = handle;
    struct slot *from = slot_of(store, keys);
    struct slot *to = slot_of(store, key_at(&store->shape, keys, 1));
    lock(MIN(from, to));
    lock(MAX(from, to));
    value_add(&store->shape, from->value, transfer_delta(0));
    value_add(&store->shape, to->value, transfer_delta(1));
    unlock(from);
    unlock(to);
}

const struct engine engine_floor = {
    .name = "floor",
    .title = "floor",
    .role = ROLE_FLOOR,
    .open = store_open,
    .close = store_close,
    .get = get,
    .get_many = get_many,
    .put = put,
    .update = update,
    .locked_update = update,
    .transfer = transfer,
    .insert = put,
};
