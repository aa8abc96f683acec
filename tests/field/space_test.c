/* Running out of room, growing, and getting room back. */
#include "field.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/resource.h>
#include <unistd.h>

#define TMPFS_SIZE (8 * MIB)
enum { SMALL = 100 };

static void in_small_tmpfs(void (*run)(void))
{
    pid_t child = child_fork();
    if (child == 0) {
        must_eq(chdir(mount_tmpfs(TMPFS_SIZE)), 0);
        run();
        child_exit();
    }
    child_join(child);
}

/* Takes each page that is left. */
static void add_ballast(void)
{
    static const char page[4 * KIB];
    int fd = open("ballast", O_WRONLY | O_CREAT | O_APPEND, 0600);
    while (write(fd, page, sizeof page) > 0)
        continue;
    must_eq(errno, ENOSPC);
    close(fd);
}

static void fill_tmpfs_with_records(void)
{
    vershm *db = store_open_at("store", NULL);
    uint64_t count = fill_with_rows(db, SMALL);
    must_ge(count * SMALL, TMPFS_SIZE / 3);
    add_ballast();
    must_have_rows(db, 0, count, SMALL);
    must_be_clean(db);

    delete_rows(db, 0, count / 2);
    put_rows(db, count, count / 4, SMALL);
    must_have_rows(db, count / 2, count - count / 2 + count / 4, SMALL);
    store_finish(db);
}

Test(namespaces, full_tmpfs_refuses_writes_and_lets_reads_and_deletes_go_on)
{
    in_small_tmpfs(fill_tmpfs_with_records);
}

/* Each newcomer touches parts of the file that nobody has before. A hole there is SIGBUS. */
static void join_full_store(unsigned row, void *arrived)
{
    vershm *db = store_open_at("store", NULL);
    must_have_rows(db, row, 1, SMALL);
    delete_rows(db, row, 1);
    vershm_status status = try_lock(db, PATIENCE_MS);
    must(status == VERSHM_OK || status == VERSHM_FULL);
    counter_raise(arrived);
    sleep_until_killed();
}

static void let_another_file_fill_tmpfs(void)
{
    enum { NEWCOMERS = 40 };
    vershm *db = store_open_at("store", NULL);
    put_rows(db, 0, NEWCOMERS, SMALL);
    add_ballast();
    uint64_t count = fill_with_rows(db, SMALL);
    must_ge(count, NEWCOMERS);

    counter *arrived = counter_new();
    pid_t newcomers[NEWCOMERS];
    for (unsigned i = 0; i < NEWCOMERS; i++)
        newcomers[i] = child_start(join_full_store, i, arrived);
    counter_await(arrived, NEWCOMERS);
    must_eq(store_stats(db).records, count - NEWCOMERS);
    must_be_clean(db);
    for (unsigned i = 0; i < NEWCOMERS; i++)
        child_kill(newcomers[i]);

    must_eq(unlink("ballast"), 0);
    put_rows(db, 0, 2, MIB);
    store_finish(db);
}

Test(namespaces, tmpfs_filled_by_another_file_raises_no_sigbus)
{
    in_small_tmpfs(let_another_file_fill_tmpfs);
}

static void make_files_in_full_tmpfs(void)
{
    vershm *db = store_open_at("store", NULL);
    put_rows(db, 0, 1000, SMALL);
    must_ok(vershm_backup(db, "backup"));
    add_ballast();

    vershm *another;
    must_give(vershm_open("another", NULL, &another), VERSHM_FULL);
    must_give(vershm_restore("backup", "another", NULL, NULL), VERSHM_FULL);
    must_give(vershm_backup(db, "backup"), VERSHM_FULL);
    must_eq(count_entries("."), 3);

    must_eq(unlink("ballast"), 0);
    must_ok(vershm_restore("backup", "another", NULL, NULL));
    store_finish(db);
}

Test(namespaces, full_tmpfs_gets_no_half_made_file)
{
    in_small_tmpfs(make_files_in_full_tmpfs);
}

/* The kernel answers a write past this limit with SIGXFSZ. */
static void fill_under_size_limit(unsigned index, void *db)
{
    (void)index;
    struct rlimit limit = {TMPFS_SIZE, TMPFS_SIZE};
    must_eq(setrlimit(RLIMIT_FSIZE, &limit), 0);
    must_ge(fill_with_rows(db, 64 * KIB), TMPFS_SIZE / 2 / (64 * KIB));
}

Test(space, file_size_limit_gives_full_and_no_signal)
{
    vershm *db = store_open();
    child_join(child_start(fill_under_size_limit, 0, db));
    store_finish(db);
}

enum { GROWERS = 3, GROWER_ROWS = 10000, GROWER_SIZE = 700 };

static void insert_own_rows(unsigned grower, void *db)
{
    put_rows(grower == 0 ? db : store_open(), (uint64_t)grower * GROWER_ROWS, GROWER_ROWS,
             GROWER_SIZE);
}

Test(space, racing_growers_lose_nothing_and_nobody_reopens)
{
    const uint64_t rows = (uint64_t)GROWERS * GROWER_ROWS;
    vershm *db = store_open();
    vershm *reader = store_open_read_only();
    children_run(GROWERS, insert_own_rows, db);
    must_have_rows(db, 0, rows, GROWER_SIZE);
    must_have_rows(reader, 0, rows, GROWER_SIZE);
    must_eq(must_be_clean(reader).records, rows);
    vershm_close(reader);
    store_finish(db);
}

#define CAP (16 * MIB)

static void must_take_large_values(vershm *db)
{
    must_ge(fill_with_rows(db, MIB), CAP / MIB / 2);
    store_finish(db);
}

Test(space, emptied_of_small_values_takes_large_ones)
{
    vershm *db = store_open_capped(CAP);
    delete_rows(db, 0, fill_with_rows(db, SMALL));
    must_take_large_values(db);
}

enum { DELETERS = 16, STRIDE = 7919 };

struct deletion {
    vershm *db;
    uint64_t rows;
    counter done;
};

/* It ends on blocks from all over the file, which its cache may keep. */
static void delete_scattered_and_idle(unsigned deleter, void *context)
{
    struct deletion *deletion = context;
    for (uint64_t start = 0; start < STRIDE; start++)
        for (uint64_t row = start; start % DELETERS == deleter && row < deletion->rows;
             row += STRIDE)
            delete_rows(deletion->db, row, 1);
    counter_raise(&deletion->done);
    sleep_until_killed();
}

Test(space, caches_of_idle_and_dead_clients_do_not_make_it_look_full)
{
    struct deletion *deletion = shared_alloc(sizeof *deletion);
    deletion->db = store_open_capped(CAP);
    deletion->rows = fill_with_rows(deletion->db, SMALL);
    pid_t deleters[DELETERS];
    for (unsigned i = 0; i < DELETERS; i++)
        deleters[i] = child_start(delete_scattered_and_idle, i, deletion);
    counter_await(&deletion->done, DELETERS);

    for (unsigned i = 0; i < DELETERS / 2; i++)
        child_kill(deleters[i]);
    must_take_large_values(deletion->db);
    for (unsigned i = DELETERS / 2; i < DELETERS; i++)
        child_kill(deleters[i]);
}
