/* A store with holes, on a filesystem that has no room to fill them. To touch one is SIGBUS. */
#include "harness/cache.h"
#include "harness/host.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

enum { TMPFS_SIZE = 12 * MIB, SIZE = 500, ROWS = 12000, KEPT = 500, BLOCK = 4 * KIB };

TestSuite(full_tmpfs, .init = need_namespaces);

static void take_all_room(void)
{
    static const char block[BLOCK];
    int fd = open("ballast", O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    while (write(fd, block, sizeof block) > 0)
        continue;
    must_eq(errno, ENOSPC);
    close(fd);
}

static vershm *make_trimmed(const char *path, uint32_t flags)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    options.max_size = TMPFS_SIZE;
    vershm *db = store_open_at(path, &options);
    put_rows(db, 0, ROWS, SIZE);
    delete_rows(db, KEPT, ROWS - KEPT);
    must_ok(vershm_trim(db));
    must_le(allocated_bytes(path), 3 * MIB);
    return db;
}

static void must_refuse_to_refill(vershm *db)
{
    static const size_t sizes[] = {SIZE, 0, 5000, 200 * KIB};
    uint64_t row = KEPT;
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        vershm_status status;
        while ((status = put_row(db, row, sizes[i])) == VERSHM_OK)
            row++;
        must_give(status, VERSHM_FULL);
    }
    must_have_rows(db, 0, KEPT, SIZE);
    must_ge(store_stats(db).trimmed_bytes, MIB);
    must_be_clean(db);
    delete_rows(db, KEPT, row - KEPT);
    must_ok(vershm_reclaim(db));
}

static void must_refill_once_there_is_room(vershm *db)
{
    must_eq(unlink("ballast"), 0);
    put_rows(db, KEPT, ROWS - KEPT, SIZE);
    must_have_rows(db, 0, ROWS, SIZE);
    store_finish(db);
}

static void refill(unsigned reopen, void *context)
{
    (void)context;
    must_eq(chdir(mount_tmpfs(TMPFS_SIZE)), 0);
    vershm *db = make_trimmed("store", 0);
    take_all_room();
    if (reopen) {
        vershm_close(db);
        db = store_open_at("store", NULL);
    }
    must_refuse_to_refill(db);
    must_ok(vershm_trim(db));
    must_refill_once_there_is_room(db);
}

Test(full_tmpfs, trimmed_store_refuses_writes_and_goes_on)
{
    in_child(refill, false, NULL);
}

Test(full_tmpfs, trimmed_store_opens)
{
    in_child(refill, true, NULL);
}

static void refill_evicting(unsigned index, void *context)
{
    (void)index, (void)context;
    must_eq(chdir(mount_tmpfs(TMPFS_SIZE)), 0);
    vershm *db = make_trimmed("store", VERSHM_EVICT);
    take_all_room();
    for (uint64_t row = KEPT; row < ROWS; row++) {
        vershm_status status = put_row(db, row, SIZE);
        must_give(status, status == VERSHM_FULL ? status : VERSHM_OK);
    }
    must_be_clean(db);
    must_eq(unlink("ballast"), 0);
    put_rows(db, 0, ROWS, SIZE);
    must_have_rows(db, 0, ROWS, SIZE);
    store_finish(db);
}

Test(full_tmpfs, trimmed_store_that_evicts_touches_no_hole)
{
    in_child(refill_evicting, 0, NULL);
}

/* As `cp --sparse=always` does: every block of zeroes becomes a hole, also in the pages in use. */
static void copy_sparsely(const char *from, const char *to)
{
    static const char zeroes[BLOCK];
    char block[BLOCK];
    int source = open(from, O_RDONLY | O_CLOEXEC);
    int target = open(to, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    off_t at = 0;
    for (; read(source, block, BLOCK) == BLOCK; at += BLOCK)
        if (memcmp(block, zeroes, BLOCK) != 0)
            must_eq(pwrite(target, block, BLOCK, at), BLOCK);
    must_eq(at, file_size(from));
    must_eq(ftruncate(target, at), 0);
    close(source);
    close(target);
}

static void use_sparse_copy(unsigned index, void *context)
{
    (void)index, (void)context;
    vershm_close(make_trimmed(store_path(), 0));
    must_eq(chdir(mount_tmpfs(TMPFS_SIZE)), 0);
    copy_sparsely(store_path(), "store");
    must_le(allocated_bytes("store"), allocated_bytes(store_path()) - MIB);

    vershm *db;
    take_all_room();
    must_give(vershm_open("store", NULL, &db), VERSHM_FULL);
    must_eq(unlink("ballast"), 0);
    db = store_open_at("store", NULL);
    must_le(allocated_bytes("store"), 3 * MIB);
    take_all_room();
    must_refuse_to_refill(db);
    must_refill_once_there_is_room(db);
}

Test(full_tmpfs, sparse_copy_of_a_trimmed_store_gets_back_only_the_pages_in_use)
{
    in_child(use_sparse_copy, 0, NULL);
}
