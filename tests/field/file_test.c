/* The file: its creation, its platform, its permissions and its name. */
#include "file/format.h"

#include "field.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

enum { CREATORS = 16 };

struct race {
    counter ready;
    _Atomic uint64_t store_ids[CREATORS];
};

static void create_and_sign(unsigned creator, void *context)
{
    struct race *race = context;
    counter_raise(&race->ready);
    counter_await(&race->ready, CREATORS + 1);
    vershm *db = store_open();
    put_rows(db, creator, 1, PAYLOAD_MIN_SIZE);
    race->store_ids[creator] = vershm_store_id(db);
}

/* Returns how many were killed before they had finished. */
static unsigned race_creators(rng *random)
{
    struct race *race = shared_alloc(sizeof *race);
    pid_t creators[CREATORS];
    for (unsigned i = 0; i < CREATORS; i++)
        creators[i] = child_start(create_and_sign, i, race);
    counter_await(&race->ready, CREATORS);
    counter_raise(&race->ready);
    sleep_us((int64_t)rng_below(random, 1000));
    for (unsigned i = 0; i < CREATORS; i += 2)
        must_eq(kill(creators[i], SIGKILL), 0);
    for (unsigned i = 0; i < CREATORS; i++)
        (i % 2 ? child_join : child_kill)(creators[i]);

    must_eq(count_entries(test_dir()), 1);
    vershm *db = store_open();
    unsigned unfinished = 0;
    for (unsigned i = 0; i < CREATORS; i++) {
        unfinished += race->store_ids[i] == 0;
        if (race->store_ids[i] != 0) {
            must_eq(race->store_ids[i], vershm_store_id(db));
            must_have_rows(db, i, 1, PAYLOAD_MIN_SIZE);
        }
    }
    store_finish(db);
    must_eq(unlink(store_path()), 0);
    return unfinished;
}

Test(file, racing_and_dying_creators_leave_one_whole_store)
{
    rng random = rng_new(0);
    (void)store_path(); /* Made once, before the children need it. */
    for (unsigned unfinished = 0; unfinished < 24;)
        unfinished += race_creators(&random);
}

/* Mutexes are laid out differently there. The header says where a store was made. */
Test(file, store_of_another_libc_or_word_size_is_refused_by_name)
{
    static const char platforms[][PLATFORM_BYTES] = {"s390x 64-bit musl", "i386 32-bit glibc"};
    const off_t offset = offsetof(struct header, platform);
    char ours[PLATFORM_BYTES];
    vershm_close(store_open());
    int fd = open(store_path(), O_RDWR);
    must_eq(pread(fd, ours, sizeof ours, offset), sizeof ours);

    for (size_t i = 0; i < COUNT_OF(platforms); i++) {
        must_eq(pwrite(fd, platforms[i], sizeof platforms[i], offset), sizeof platforms[i]);
        vershm *db;
        must_give(vershm_open(store_path(), NULL, &db), VERSHM_INCOMPATIBLE);
        must_mention("%s", platforms[i]);
        must_mention("%s", ours);
    }
    must(pwrite(fd, ours, sizeof ours, offset) == sizeof ours && close(fd) == 0);
    vershm *db = store_open();
    store_finish(db);
}

static mode_t mode_of(const char *path)
{
    struct stat status;
    must_eq(stat(path, &status), 0);
    return status.st_mode & ALLPERMS;
}

Test(file, mode_is_honoured_under_any_umask)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.mode = 0660;
    umask(077);
    vershm *db = store_open_at(store_path(), &options);
    must_eq(mode_of(store_path()), 0660);
    must_eq(umask(0), 077);
    vershm_close(store_open());
    must_eq(mode_of(store_path()), 0660);
    store_finish(db);
}

Test(file, is_private_by_default)
{
    umask(0);
    vershm *db = store_open();
    must_eq(mode_of(store_path()), 0600);
    store_finish(db);
}

enum { BUSY_ROWS = 4, MAX_BUSY_SIZE = 2000, VERSIONS_TO_SEE = 20000 };

static void churn_and_grow(unsigned index, void *ready)
{
    (void)index;
    vershm *db = store_open();
    char value[MAX_BUSY_SIZE];
    for (uint64_t turn = 0;; turn++) {
        size_t size = PAYLOAD_MIN_SIZE + turn * 7 % (sizeof value - PAYLOAD_MIN_SIZE);
        must_ok(vershm_put(db, number_key(turn % BUSY_ROWS), payload_fill(value, size, turn),
                           VERSHM_ANY, NULL));
        put_rows(db, BUSY_ROWS + turn % 50000, 1, 100);
        if (turn == BUSY_ROWS)
            counter_raise(ready);
    }
}

static void read_without_write_permission(unsigned index, void *context)
{
    (void)index, (void)context;
    drop_privileges();
    vershm *db;
    must_give(vershm_open(store_path(), NULL, &db), VERSHM_SYSTEM);
    must_eq(errno, EACCES);

    db = store_open_read_only();
    char value[MAX_BUSY_SIZE];
    for (uint64_t last = 0; last < VERSIONS_TO_SEE;) {
        vershm_info info;
        must_ok(vershm_get(db, number_key(0), value, sizeof value, &info));
        must(payload_is_whole(value, info.size));
        must_eq(payload_tag(value), (info.version - 1) * BUSY_ROWS);
        must_ge(info.version, last);
        last = info.version;
    }
    must_give(put_row(db, 0, 1), VERSHM_READ_ONLY);
    must_eq(store_stats(db).clients, 1);
    store_finish(db);
}

Test(file, user_with_read_permission_reads_a_busy_store_consistently)
{
    counter *ready = counter_new();
    pid_t writer = child_start(churn_and_grow, 0, ready);
    counter_await(ready, 1);
    must_eq(chmod(store_path(), 0444), 0);
    child_join(child_start(read_without_write_permission, 0, NULL));
    child_kill(writer);
}

static void grow_and_write(unsigned index, void *db)
{
    (void)index;
    grow_store(db);
    put_text(db, "worker", "forked after the unlink");
}

Test(file, unlinked_store_goes_on_and_says_so)
{
    vershm *db = store_open();
    must(!vershm_is_unlinked(db));
    must_eq(unlink(store_path()), 0);
    must(vershm_is_unlinked(db));

    vershm *successor = store_open();
    uint64_t successor_size = file_size(store_path());
    must(vershm_is_unlinked(db) && !vershm_is_unlinked(successor));
    child_join(child_start(grow_and_write, 0, db));
    must_hold(db, "worker", "forked after the unlink");
    pid_t holder = holder_start(db);
    must_stay_locked(db);
    child_kill(holder);
    must_ok(try_lock(db, VERSHM_NOWAIT));

    must_eq(file_size(store_path()), successor_size);
    must_eq(must_be_clean(successor).records, 0);
    vershm_close(successor);
    store_finish(db);
}
