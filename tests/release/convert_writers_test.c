/* vershm_convert() beside writers: one of the two gives way, and no write goes to the old file. */
#include "field.h"

#include <errno.h>
#include <limits.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static vershm_status convert(void)
{
    return vershm_convert(store_path(), NULL, NULL);
}

static vershm_status add_one(vershm *db)
{
    return vershm_add(db, vershm_str("count"), 1, 0, INT64_MAX, NULL);
}

static void must_have_counted(vershm *db, int64_t count)
{
    char text[32];
    snprintf(text, sizeof text, "%" PRId64, count);
    must_eq(must_hold(db, "count", text), count);
    store_finish(db);
}

static void count_to_one(void)
{
    vershm *db = store_open();
    must_ok(add_one(db));
    vershm_close(db);
}

TestSuite(convert_writers, .init = count_to_one);

/* A child and the test take turns. */
struct duet {
    vershm *db;
    counter asked, answered;
    pid_t child;
    vershm_status status;
};

static void give_answer(struct duet *duet)
{
    counter_await(&duet->asked, counter_raise(&duet->answered));
}

static void ask(struct duet *duet)
{
    counter_await(&duet->answered, counter_raise(&duet->asked) + 1);
}

/* Returns at the child's first answer. The child has the handle, which the test closes. */
static struct duet *duet_start(child_main *run, vershm *db)
{
    struct duet *duet = shared_alloc(sizeof *duet);
    duet->db = db;
    duet->child = child_start(run, 0, duet);
    counter_await(&duet->answered, 1);
    vershm_close(db);
    return duet;
}

static void duet_end(struct duet *duet)
{
    counter_raise(&duet->asked);
    child_join(duet->child);
}

/* The writer comes first */

Test(convert_writers, own_writable_handle_makes_it_busy_even_before_its_first_write)
{
    vershm *db = store_open();
    must_give(convert(), VERSHM_BUSY);
    must_mention("open for writing");
    must_ok(add_one(db));
    must_give(convert(), VERSHM_BUSY);
    must_ok(add_one(db));
    vershm_close(db);
    must_ok(convert());
    must_have_counted(store_open(), 3);
}

static void add_at_each_turn(unsigned index, void *context)
{
    (void)index;
    struct duet *duet = context;
    vershm *db = duet->db ? duet->db : store_open();
    for (;; give_answer(duet))
        must_ok(add_one(db));
}

static void close_descriptors(void)
{
    must_eq(syscall(SYS_close_range, STDERR_FILENO + 1, UINT_MAX, 0), 0);
}

static void add_without_descriptors(unsigned index, void *context)
{
    (void)index;
    struct duet *duet = context;
    vershm *db = duet->db ? duet->db : store_open();
    must_ok(add_one(db));
    close_descriptors();
    for (;;) {
        give_answer(duet);
        must_ok(add_one(db));
    }
}

static void must_be_busy_until_killed(struct duet *writer)
{
    must_give(convert(), VERSHM_BUSY);
    ask(writer);
    child_freeze(writer->child);
    must_give(convert(), VERSHM_BUSY);
    child_kill(writer->child);
    must_ok(convert());
    must_have_counted(store_open(), 3);
}

Test(convert_writers, other_process_makes_it_busy)
{
    must_be_busy_until_killed(duet_start(add_at_each_turn, NULL));
}

Test(convert_writers, forked_child_that_has_written_makes_it_busy)
{
    must_be_busy_until_killed(duet_start(add_at_each_turn, store_open()));
}

static void add_when_asked(unsigned index, void *context)
{
    (void)index;
    struct duet *duet = context;
    give_answer(duet);
    must_ok(add_one(duet->db));
}

Test(convert_writers, forked_child_that_has_yet_to_write_makes_it_busy)
{
    struct duet *child = duet_start(add_when_asked, store_open());
    must_give(convert(), VERSHM_BUSY);
    duet_end(child);
    must_ok(convert());
    must_have_counted(store_open(), 2);
}

/* On overlayfs, these two have lost their file locks. */
Test(convert_writers, process_that_closed_its_descriptors_makes_it_busy)
{
    must_be_busy_until_killed(duet_start(add_without_descriptors, NULL));
}

Test(convert_writers, forked_child_that_closed_its_descriptors_makes_it_busy)
{
    must_be_busy_until_killed(duet_start(add_without_descriptors, store_open()));
}

/* The conversion comes first */

static vershm_status pause_once(uint64_t done, uint64_t total, void *context)
{
    (void)done, (void)total;
    struct duet *duet = context;
    if (counter_read(&duet->answered) == 0)
        give_answer(duet);
    return VERSHM_OK;
}

static void convert_with_pause(unsigned index, void *duet)
{
    (void)index;
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.progress = pause_once;
    observer.context = duet;
    must_ok(vershm_convert(store_path(), NULL, &observer));
}

static vershm_status try_open(int32_t lock_timeout_ms)
{
    vershm *db;
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.lock_timeout_ms = lock_timeout_ms;
    vershm_status status = vershm_open(store_path(), &options, &db);
    must((status == VERSHM_OK) == (db != NULL));
    vershm_close(db);
    return status;
}

Test(convert_writers, running_conversion_keeps_out_writers_and_converters_but_not_readers)
{
    struct duet *converter = duet_start(convert_with_pause, NULL);
    must_give(try_open(VERSHM_NOWAIT), VERSHM_BUSY);
    must_mention("being converted");
    must_give(try_open(SHORT_WAIT_MS), VERSHM_TIMEOUT);
    must_mention("being converted");
    must_give(convert(), VERSHM_BUSY);
    must_give(try_open(VERSHM_NOWAIT), VERSHM_BUSY);
    must_have_counted(store_open_read_only(), 1);
    duet_end(converter);
    must_ok(try_open(VERSHM_NOWAIT));
}

static bool is_asleep(pid_t pid)
{
    char text[KIB] = "";
    snprintf(text, sizeof text, "/proc/%d/stat", pid);
    FILE *file = fopen(text, "re");
    must(file && fgets(text, sizeof text, file) && fclose(file) == 0);
    return strstr(text, ") S ");
}

static void open_and_add(unsigned index, void *opening)
{
    (void)index;
    counter_raise(opening);
    vershm *db = store_open_waiting(PATIENCE_MS);
    must_ok(add_one(db));
    must(!vershm_is_unlinked(db));
    vershm_close(db);
}

static pid_t waiting_opener_start(void)
{
    counter *opening = counter_new();
    pid_t opener = child_start(open_and_add, 0, opening);
    counter_await(opening, 1);
    await_until(is_asleep(opener));
    return opener;
}

Test(convert_writers, opener_waits_and_gets_the_new_file)
{
    vershm *old = store_open_read_only();
    struct duet *converter = duet_start(convert_with_pause, NULL);
    pid_t opener = waiting_opener_start();
    duet_end(converter);
    child_join(opener);
    must_have_counted(old, 1);
    must_have_counted(store_open(), 2);
}

Test(convert_writers, opener_gets_the_old_file_if_the_converter_is_killed)
{
    vershm *old = store_open_read_only();
    struct duet *converter = duet_start(convert_with_pause, NULL);
    pid_t opener = waiting_opener_start();
    child_kill(converter->child);
    child_join(opener);
    must(!vershm_is_unlinked(old));
    must_have_counted(old, 2);
}

/* Forked children that have yet to write. fork()'s handlers make a child known to the store, so the
 * children that a conversion cannot see are those of _Fork(). */

/* Returns in such a child, whose parent has closed the handle and waits for it. */
static vershm *inherit_unseen(void)
{
    vershm *db = store_open();
    counter *closed = counter_new();
    pid_t child = _Fork();
    must_ge(child, 0);
    if (child == 0) {
        must_eq(prctl(PR_SET_PDEATHSIG, SIGKILL), 0);
        /* There the file lock belongs to a descriptor, which the child has inherited. */
        if (test_dir_is_overlay())
            close_descriptors();
        counter_await(closed, 1);
        return db;
    }
    vershm_close(db);
    counter_raise(closed);
    child_join(child);
    child_exit();
}

static void must_be_told_to_reopen(vershm_status status)
{
    int cause = errno;
    must_give(status, VERSHM_SYSTEM);
    must_eq(cause, ESTALE);
    must_mention("opened again");
}

static void write_after_conversion(unsigned index, void *context)
{
    (void)index;
    struct duet *duet = context;
    vershm *db = inherit_unseen();
    give_answer(duet);
    must_be_told_to_reopen(add_one(db));
    must_be_told_to_reopen(vershm_put(db, vershm_str("count"), vershm_str("7"), VERSHM_ANY, NULL));
    must_be_told_to_reopen(vershm_delete(db, vershm_str("count"), VERSHM_ANY, NULL));
    must_be_told_to_reopen(vershm_reclaim(db));
    must(vershm_is_unlinked(db));
    must_have_counted(db, 1);
    db = store_open();
    must_ok(add_one(db));
    vershm_close(db);
}

Test(convert_writers, forked_child_that_first_writes_afterwards_is_refused)
{
    vershm *old = store_open_read_only();
    struct duet *child = duet_start(write_after_conversion, NULL);
    must_ok(convert());
    duet_end(child);
    must_have_counted(old, 1);
    must_have_counted(store_open(), 2);
}

static void write_during_conversion(unsigned index, void *context)
{
    (void)index;
    struct duet *duet = context;
    vershm *db = inherit_unseen();
    give_answer(duet);
    must_give(add_one(db), VERSHM_BUSY);
    give_answer(duet);
    if (vershm_is_unlinked(db))
        must_be_told_to_reopen(add_one(db));
    else
        must_ok(add_one(db));
}

Test(convert_writers, forked_child_that_first_writes_meanwhile_is_refused)
{
    vershm *old = store_open_read_only();
    struct duet *child = duet_start(write_during_conversion, NULL);
    struct duet *converter = duet_start(convert_with_pause, NULL);
    ask(child);
    duet_end(converter);
    duet_end(child);
    must_have_counted(old, 1);
    must_have_counted(store_open(), 1);
}

Test(convert_writers, forked_child_goes_on_once_the_converter_is_killed)
{
    struct duet *child = duet_start(write_during_conversion, NULL);
    struct duet *converter = duet_start(convert_with_pause, NULL);
    ask(child);
    child_kill(converter->child);
    duet_end(child);
    must_have_counted(store_open(), 2);
}

static void first_write_without_descriptors(unsigned index, void *context)
{
    (void)index;
    struct duet *duet = context;
    close_descriptors();
    give_answer(duet);
    duet->status = add_one(duet->db);
}

/* On overlayfs it has lost its file lock, and has no slot yet. */
Test(convert_writers, idle_child_without_descriptors_is_either_seen_or_refused)
{
    vershm *old = store_open_read_only();
    struct duet *child = duet_start(first_write_without_descriptors, store_open());
    bool seen = !test_dir_is_overlay();
    must_give(convert(), seen ? VERSHM_BUSY : VERSHM_OK);
    duet_end(child);
    must_give(child->status, seen ? VERSHM_OK : VERSHM_SYSTEM);
    must_have_counted(old, 1 + seen);
}

/* All at once. Each side waits for the other now and then, or one would starve. */

enum { WRITERS = 3, CONVERTERS = 2, CONVERSIONS = 100 };

struct race {
    counter conversions, bursts;
    _Atomic int64_t adds, refused_adds, refused_conversions;
};

/* Either kind of child may come too late. */
static void add_in_child(struct race *race, vershm *db, bool with_handlers)
{
    pid_t child = with_handlers ? child_fork() : _Fork();
    must_ge(child, 0);
    if (child != 0) {
        vershm_close(db);
        child_join(child);
        return;
    }
    sched_yield();
    vershm_status status = add_one(db);
    if (status != VERSHM_OK && status != VERSHM_BUSY)
        must_be_told_to_reopen(status);
    ++*(status == VERSHM_OK ? &race->adds : &race->refused_adds);
    child_exit();
}

static void add_in_burst(struct race *race, rng *random)
{
    for (uint64_t opens = 1 + rng_below(random, 8); opens > 0; opens--) {
        vershm *db;
        vershm_options options = VERSHM_OPTIONS_INIT;
        options.lock_timeout_ms = rng_below(random, 4) ? VERSHM_NOWAIT : PATIENCE_MS;
        vershm_status status;
        while ((status = vershm_open(store_path(), &options, &db)) == VERSHM_BUSY)
            sched_yield();
        must_ok(status);
        if (rng_below(random, 4) == 0) {
            add_in_child(race, db, rng_below(random, 2));
        } else {
            must_ok(add_one(db));
            race->adds++;
            vershm_close(db);
        }
    }
}

static void write_in_loop(struct race *race, rng random)
{
    for (uint32_t seen; (seen = counter_read(&race->conversions)) < CONVERSIONS;) {
        add_in_burst(race, &random);
        counter_raise(&race->bursts);
        counter_await(&race->conversions, seen + 1);
    }
    counter_raise(&race->bursts);
}

static void convert_in_loop(struct race *race)
{
    for (uint32_t seen;
         (seen = counter_read(&race->bursts), counter_read(&race->conversions) < CONVERSIONS);) {
        vershm_status status;
        for (; (status = convert()) == VERSHM_BUSY; sched_yield())
            race->refused_conversions++;
        must_ok(status);
        if (counter_raise(&race->conversions) < CONVERSIONS)
            counter_await(&race->bursts, seen + 1);
    }
}

static void run_race(unsigned index, void *race)
{
    if (index < WRITERS)
        write_in_loop(race, rng_new(index));
    else
        convert_in_loop(race);
}

Test(convert_writers, no_acknowledged_add_is_lost_among_conversions)
{
    struct race *race = shared_alloc(sizeof *race);
    children_run(WRITERS + CONVERTERS, run_race, race);
    must_ge(race->refused_conversions, 1);
    must_have_counted(store_open(), 1 + race->adds);
    must_eq(count_entries(test_dir()), 1);
    printf("# convert: %" PRId64 " adds among %u conversions; %" PRId64 " adds and %" PRId64
           " conversions gave way\n",
           (int64_t)race->adds, counter_read(&race->conversions), (int64_t)race->refused_adds,
           (int64_t)race->refused_conversions);
}
