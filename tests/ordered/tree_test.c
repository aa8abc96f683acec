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

static shared_u64 *children_of(struct tree_node *branch)
{
    return &branch->cells[(uint8_t)(branch->shape >> 8)];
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
    size_t size = file_size(store_path());
    int fd = open(store_path(), O_RDWR | O_CLOEXEC);
    char *file = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    must(file != MAP_FAILED && close(fd) == 0);

    shared_u64 *root = &((struct control *)(void *)file)->tree_root;
    struct tree_node *branch = (void *)(file + word_offset(*root));
    must_eq((uint8_t)branch->shape, 1);
    shared_u64 *children = children_of(branch);
    struct tree_node *leaf = (void *)(file + children[0]);

    must_find_damage(db, "no root", root, 0);
    must_find_damage(db, "a root beyond the file", root, 2 * size);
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
    must_eq(munmap(file, size), 0);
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
