/* The tree's size, and what a check makes of its damage. */
#include "file/format.h"

#include "harness/ordered.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

/* What a tree of a few keys may take. */
enum { SMALL_TREE_BYTES = 64 * KIB };

enum sequence { ASCENDING, DESCENDING, SCATTERED, SEQUENCES };

static vershm_bytes nth_key(struct key *key, enum sequence sequence, uint64_t n, uint64_t count,
                            size_t size)
{
    uint64_t prime = 1000003; /* Above any count, so that its multiples meet each number once. */
    uint64_t number = sequence == ASCENDING    ? n
                      : sequence == DESCENDING ? count - 1 - n
                                               : n * prime % count;
    return serial_fill(key, "", number, size);
}

static void grow_and_shrink(enum sequence in, enum sequence out, uint64_t count, size_t size)
{
    struct key key;
    vershm *db = ordered_open();
    for (uint64_t n = 0; n < count; n++)
        must_ok(
            vershm_put(db, nth_key(&key, in, n, count, size), vershm_str(""), VERSHM_ABSENT, NULL));
    vershm_stats full = store_stats(db);
    must_eq(must_be_in_order(db), count);
    must_lie_in(full.tree_bytes, count * sizeof(uint64_t), 4 * count * (size + sizeof(uint64_t)));
    must_le(full.tree_bytes, full.used_bytes);

    for (uint64_t n = 0; n < count; n++) {
        must_ok(vershm_delete(db, nth_key(&key, out, n, count, size), VERSHM_ANY, NULL));
        if (count - n - 1 == count / 20) {
            must_eq(must_be_in_order(db), count / 20);
            must_le(store_stats(db).tree_bytes, full.tree_bytes / 3 + SMALL_TREE_BYTES);
        }
    }
    must_eq(must_be_in_order(db), 0);
    must_le(store_stats(db).tree_bytes, SMALL_TREE_BYTES);
    store_discard(db);
}

Test(tree, grows_and_shrinks_in_any_order)
{
    for (enum sequence in = 0; in < SEQUENCES; in++) {
        grow_and_shrink(in, in, scaled(20000, 1000000), 40);
        grow_and_shrink(in, (in + 1) % SEQUENCES, scaled(2000, 100000), VERSHM_MAX_KEY_SIZE);
    }
}

Test(tree, is_counted_only_by_a_walk_of_an_ordered_store)
{
    vershm *db = store_open();
    put_serials(db, "", 0, 1000);
    must_eq(store_stats(db).tree_bytes, 0);
    must_eq(store_stats(db).flags, 0);
    store_discard(db);

    db = ordered_open();
    put_serials(db, "", 0, 1000);
    vershm_stats quick = VERSHM_STATS_INIT;
    must_ok(vershm_stat(db, VERSHM_STAT_QUICK, &quick));
    must_eq(quick.tree_bytes, 0);
    must_eq(quick.flags, VERSHM_ORDERED);
    must_ge(store_stats(db).tree_bytes, 1000 * sizeof(uint64_t));
    store_finish(db);
}

Test(tree, is_left_alone_by_updates)
{
    vershm *db = ordered_open();
    put_serials(db, "", 0, 1000);
    uint64_t root = store_control()->tree_root;
    uint64_t bytes = store_stats(db).tree_bytes;
    for (int round = 0; round < 3; round++)
        put_serials(db, "", 0, 1000);
    must_eq(store_control()->tree_root, root);
    must_eq(store_stats(db).tree_bytes, bytes);
    store_finish(db);
}

/* Damage */

enum { ROWS = 500 };

static void must_be_salvaged_whole(void)
{
    const char *path = temp_path("salvaged");
    must_ok(vershm_salvage(store_path(), path, NULL, NULL, NULL));
    vershm *db = store_open_at(path, NULL);
    must_eq(store_stats(db).flags, VERSHM_ORDERED);
    must_eq(must_be_in_order(db), ROWS);
    vershm_close(db);
    must_eq(unlink(path), 0);
}

static void must_find_damage(vershm *db, const char *what, shared_u64 *word, uint64_t damaged)
{
    uint64_t sound = atomic_exchange(word, damaged);
    vershm_report report = VERSHM_REPORT_INIT;
    must_give_at(__FILE__, __LINE__, what, vershm_check(db, NULL, &report), VERSHM_CORRUPT);
    must_ge(report.problems, 1);
    vershm_status status = vershm_scan_range(db, NULL, ignore_record, NULL);
    must(status == VERSHM_OK || status == VERSHM_CORRUPT);
    must_be_salvaged_whole();
    *word = sound;
    must_eq(must_be_in_order(db), ROWS);
}

/* store_path(), whose tree is one branch and its leaves. */
struct mapped {
    char *file;
    size_t size;
    shared_u64 *root;
    struct tree_node *branch;
};

static struct mapped map_store(void)
{
    struct mapped store = {.size = file_size(store_path())};
    int fd = open(store_path(), O_RDWR | O_CLOEXEC);
    store.file = mmap(NULL, store.size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    must(store.file != MAP_FAILED && close(fd) == 0);
    store.root = &((struct control *)(void *)store.file)->tree_root;
    store.branch = (void *)(store.file + word_offset(*store.root));
    must_eq((uint8_t)store.branch->shape, 1);
    return store;
}

static size_t cells_of(const struct tree_node *node)
{
    return (uint8_t)(node->shape >> 8);
}

static shared_u64 *children_of(struct tree_node *branch)
{
    return &branch->cells[cells_of(branch)];
}

/* A whole word from inside the node's first key. Each key here begins with many zeroes. */
static shared_u64 *word_of_key(struct tree_node *node)
{
    const char *key = memmem(node, (uint16_t)(node->shape >> 32), "0000000000000000", 16);
    must(key);
    return &node->state + (size_t)(key - (const char *)node) / sizeof(uint64_t) + 1;
}

Test(tree, damage_is_found_by_a_check_and_mended_by_a_salvage)
{
    vershm *db = ordered_open();
    put_serials(db, "", 0, ROWS);
    struct mapped store = map_store();
    struct tree_node *branch = store.branch;
    shared_u64 *root = store.root, *children = children_of(branch);
    struct tree_node *leaf = (void *)(store.file + children[0]);

    must_find_damage(db, "no root", root, 0);
    must_find_damage(db, "a root beyond the file", root, 2 * store.size);
    must_find_damage(db, "a leaf for a root", root, children[0]);
    must_find_damage(db, "a lost child", &children[1], 0);
    must_find_damage(db, "a child twice", &children[1], children[2]);
    must_find_damage(db, "a cycle", &children[1], word_offset(*root));
    must_find_damage(db, "a changed bound", word_of_key(branch), UINT64_MAX);
    must_find_damage(db, "a lost key", &leaf->status, leaf->status & ~UINT64_C(4));
    must_find_damage(db, "a key twice", &leaf->cells[2], leaf->cells[1]);
    must_find_damage(db, "a changed key", word_of_key(leaf), *word_of_key(leaf) ^ 1);
    must_find_damage(db, "a leaf without a shape", &leaf->shape, 0);
    must_find_damage(db, "a leaf that is free", &leaf->state, 0);
    must_eq(munmap(store.file, store.size), 0);
    store_finish(db);
}

Test(tree, keys_that_descend_into_a_gap_share_leaves)
{
    /* Whichever of these counts fills a leaf exactly. */
    for (uint64_t below = 30; below < 60; below++) {
        vershm *db = ordered_open();
        put_serials(db, "k", 0, below);
        for (uint64_t n = 999; n > 900; n--)
            put_serials(db, "k", n, n + 1);
        vershm_stats stats = VERSHM_STATS_INIT;
        must_ok(vershm_stat(db, 0, &stats));
        must_le(stats.tree_bytes, 120 * stats.records);
        store_discard(db);
    }
}

Test(tree, leaves_too_large_to_merge_are_left_alone)
{
    vershm *db = ordered_open();
    for (uint64_t n = 0; n < 73; n++)
        must_ok(vershm_put(db, serial_sized(n < 60 ? "a" : "b", n, n < 60 ? 280 : 1024),
                           vershm_str(""), VERSHM_ABSENT, NULL));
    for (uint64_t n = 8; n < 55; n++)
        must_ok(vershm_delete(db, serial_sized("a", n, 280), VERSHM_ANY, NULL));
    must_ok(vershm_reclaim(db));
    uint64_t root = store_control()->tree_root;
    must_ok(vershm_reclaim(db));
    must_eq(store_control()->tree_root, root);
    store_finish(db);
}

/* Damage at random */

static void must_fit_damage(vershm_status status)
{
    must_say(status < VERSHM_SYSTEM && status != VERSHM_INVALID, "a damaged tree gave \"%s\": %s",
             vershm_strerror(status), vershm_last_error());
}

static void use_damaged(vershm *db)
{
    struct key key;
    must_fit_damage(vershm_check(db, NULL, NULL));
    for (uint32_t flags = 0; flags <= VERSHM_REVERSE; flags++) {
        const vershm_range *range = RANGE(.flags = flags);
        must_fit_damage(vershm_scan_range(db, range, ignore_record, NULL));
        vershm_txn *txn = begin(db);
        must_fit_damage(vershm_txn_scan_range(txn, range, ignore_record, NULL));
        must_fit_damage(vershm_lock_next(txn, range, EXCLUSIVE, 0, key.bytes, &key.size));
        must_fit_damage(vershm_commit(txn));
    }
    for (uint64_t n = 1; n < ROWS; n += 2)
        must_fit_damage(vershm_put(db, serial("", n), vershm_str(""), VERSHM_ANY, NULL));
    for (uint64_t n = 0; n < ROWS; n++)
        must_fit_damage(vershm_delete(db, serial("", n), VERSHM_ANY, NULL));
    must_fit_damage(vershm_trim(db));
    must_fit_damage(vershm_check(db, NULL, NULL));
}

static shared_u64 *draw_word(const struct mapped *store, rng *random)
{
    struct tree_node *node = store->branch;
    if (rng_below(random, 3))
        node = (void *)(store->file + children_of(node)[rng_below(random, cells_of(node))]);
    return &node->state + random_size(random, 2 * cells_of(node) + 4);
}

Test(tree, any_damaged_word_gives_a_status_and_no_crash_or_hang)
{
    rng random = rng_new(0);
    for (uint64_t round = scaled(40, 20000); round > 0; round--) {
        vershm *db = ordered_open();
        for (uint64_t n = 0; n < ROWS; n += 2)
            put_serials(db, "", n, n + 1);
        struct mapped store = map_store();
        shared_u64 *word = draw_word(&store, &random);
        uint64_t choices[] = {0, UINT64_MAX, *draw_word(&store, &random),
                              *word ^ UINT64_C(1) << rng_below(&random, 64)};
        *word = choices[rng_below(&random, COUNT_OF(choices))];
        must_eq(munmap(store.file, store.size), 0);
        use_damaged(db);
        vershm_close(db);
        must_eq(unlink(store_path()), 0);
    }
}
