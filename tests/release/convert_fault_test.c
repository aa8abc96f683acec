/* Wherever vershm_convert() fails or is killed, the path leads to the old store or to the new one,
 * whole, and writers can use it at once. */
#include "field.h"
#include "harness/unpacked.h"
#include "injector.h"

#include <errno.h>
#include <glob.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Enough of the fixture's records for a large value, and for the new file to grow. */
enum { RECORDS = 800, MODE = 0640 };
#define ORIGINAL "../original"

static void set_up(void)
{
    unpack_first_store(temp_path("original"));
    vershm *db = store_open_at(temp_path("original"), NULL);
    for (unsigned index = RECORDS; index < FIXTURE_RECORDS; index++) {
        struct fixture_record record = fixture_record(index);
        if (!record.deleted)
            must_ok(vershm_delete(db, record.key, record.version, NULL));
    }
    must_ok(vershm_reclaim(db));
    store_finish(db);
    must(mkdir(temp_path("work"), 0700) == 0 && chdir(temp_path("work")) == 0);
}

TestSuite(convert_faults, .init = set_up);

/* An old store that was left whole serves again, and then bears the marks of earlier attempts. */
static void provide_old_store(void)
{
    if (access("store", F_OK) == 0)
        return;
    copy_file(ORIGINAL, "store");
    must_eq(chmod("store", MODE), 0);
}

static void must_take_writes(void)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.lock_timeout_ms = VERSHM_NOWAIT;
    vershm *db = store_open_at("store", &options);
    put_text(db, "afterwards", "written");
    must_ok(vershm_delete(db, vershm_str("afterwards"), VERSHM_ANY, NULL));
    vershm_close(db);
}

/* Returns whether it was converted. */
static bool judge_store(void)
{
    struct stat status;
    must_eq(stat("store", &status), 0);
    must_eq(status.st_mode & 0777, MODE);
    must_eq(status.st_nlink, 1);
    must_take_writes();
    must_hold_first_records("store", RECORDS);
    bool converted = format_of("store") == 2;
    must(!converted || unlink("store") == 0);
    return converted;
}

/* The new file has a temporary name for the moment of the rename, and so then has the old one. */
static bool remove_temporary(void)
{
    glob_t found;
    if (glob(".vershm-*", 0, NULL, &found) != 0)
        return false;
    must(found.gl_pathc == 1 && unlink(found.gl_pathv[0]) == 0);
    globfree(&found);
    return true;
}

/* At each report of progress */

struct stop {
    uint32_t reports_left;
    bool kills;
};

static vershm_status stop_in_time(uint64_t done, uint64_t total, void *context)
{
    struct stop *stop = context;
    must_le(done, total);
    if (stop->reports_left-- > 0)
        return VERSHM_OK;
    if (stop->kills)
        raise(SIGKILL);
    return VERSHM_CANCELLED;
}

static vershm_status convert_until(struct stop *stop)
{
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.progress = stop_in_time;
    observer.context = stop;
    provide_old_store();
    return vershm_convert("store", NULL, &observer);
}

static void convert_until_killed(unsigned reports, void *context)
{
    (void)context;
    must_ok(convert_until(&(struct stop){reports, true}));
}

Test(convert_faults, kill_or_cancellation_at_a_report_of_progress_leaves_the_old_store)
{
    enum { POINTS = 12 };
    struct stop never = {UINT32_MAX, false};
    must_ok(convert_until(&never));
    must(judge_store());
    uint32_t reports = UINT32_MAX - never.reports_left;
    must_ge(reports, 2);

    for (uint32_t point = 0; point < POINTS; point++) {
        uint32_t report = point * (reports - 1) / (POINTS - 1);
        must_eq(child_wait(child_start(convert_until_killed, report, NULL)), SIGKILL);
        must(!judge_store());
        must_give(convert_until(&(struct stop){report, false}), VERSHM_CANCELLED);
        must(!judge_store());
        must_eq(count_entries("."), 1);
    }
    must_ok(vershm_convert("store", NULL, NULL));
    must(judge_store());
}

/* At each system call and each allocation */

static struct trial {
    struct injector injector;
    struct holdings holdings;
    vershm_status status;
    bool converted;
} * trial;

static void convert_under_faults(void)
{
    errno = 0;
    trial->injector.armed = true;
    vershm_status status = vershm_convert("store", NULL, NULL);
    int cause = errno;
    trial->injector.armed = false;
    /* If it cannot tell that the path still leads to the store, it takes it for replaced. */
    bool fitting =
        status == VERSHM_FULL || status == VERSHM_BUSY || (status == VERSHM_SYSTEM && cause != 0);
    must_say(status == VERSHM_OK || (fitting && trial->injector.failed && *vershm_last_error()),
             "it gave \"%s\" with errno %d: %s", vershm_strerror(status), cause,
             vershm_last_error());
    trial->status = status;
}

/* The process that met the fault is still there while the store is judged, with any lock that it
 * failed to release. */
static void run_trial(unsigned index, void *context)
{
    (void)index, (void)context;
    trial->holdings = injector_run(&trial->injector, convert_under_faults);
    trial->converted = judge_store();
    must(trial->converted || trial->status != VERSHM_OK);
}

static bool is_unlink(int call)
{
#ifdef SYS_unlink
    if (call == SYS_unlink)
        return true;
#endif
    return call == SYS_unlinkat;
}

/* Returns whether a temporary file was left. */
static bool try_fault(enum fault fault, uint32_t target, bool lasting)
{
    provide_old_store();
    *trial = (struct trial){.injector = {.fault = fault, .target = target, .lasting = lasting}};
    int status = child_wait(child_start(run_trial, 0, NULL));
    must_say(status == (fault == FAULT_DEATH && trial->injector.failed ? SIGKILL : 0),
             "status %#x after fault %u (system call %d)", (unsigned)status, target,
             trial->injector.last_call);
    if (status != 0)
        trial->converted = judge_store();
    bool littered = remove_temporary();
    /* A single failure leaves a file only if it is that of the call that removes it. */
    must_say(!littered || lasting || fault == FAULT_DEATH || is_unlink(trial->injector.last_call),
             "fault %u (system call %d) left a temporary file", target, trial->injector.last_call);
    must_eq(count_entries("."), !trial->converted);
    return littered;
}

static void must_not_have_leaked(struct holdings usual)
{
    struct holdings left = trial->holdings;
    must_say(left.allocations <= usual.allocations && left.descriptors <= usual.descriptors &&
                 left.mapped_bytes <= usual.mapped_bytes,
             "fault %u (system call %d) leaked", trial->injector.target, trial->injector.last_call);
}

static void sweep(enum fault fault, bool lasting)
{
    need_injector();
    trial = shared_alloc(sizeof *trial);
    must(!try_fault(fault, 0, false) && trial->converted);
    struct holdings usual = trial->holdings;
    unsigned old = 0;
    unsigned converted = 0;
    unsigned littered = 0;
    /* Lasting faults take the same first step as single ones, so a sample of them will do. */
    uint32_t stride = lasting ? 3 : 1;
    for (uint32_t target = 1 + (uint32_t)(test_seed() % stride);; target += stride) {
        littered += try_fault(fault, target, lasting);
        if (trial->injector.failed == 0)
            break;
        must_not_have_leaked(usual);
        ++*(trial->converted ? &converted : &old);
    }
    must_ge(old, 1);
    must(converted > 0 || fault != FAULT_DEATH);
    printf("# convert: %u faults left the old store and %u the new; %u a temporary file too\n", old,
           converted, littered);
}

Test(convert_faults, death_at_each_system_call)
{
    sweep(FAULT_DEATH, false);
}

Test(convert_faults, failure_of_each_system_call)
{
    sweep(FAULT_SYSTEM_CALL, false);
}

Test(convert_faults, failure_of_all_system_calls_from_each_on)
{
    sweep(FAULT_SYSTEM_CALL, true);
}

Test(convert_faults, failure_of_each_allocation)
{
    sweep(FAULT_ALLOCATION, false);
}
