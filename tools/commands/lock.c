#include "base/alloc.h"
#include "base/clock.h"
#include "base/message.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "commands/supervise.h"

#include <stdlib.h>

struct targets {
    vershm_bytes *items;
    size_t count;
};

struct request {
    struct targets names;
    struct targets keys;
    vershm_lock_mode mode;
    int32_t timeout_ms;
};

static int by_bytes(const void *left, const void *right)
{
    return bytes_compare(*(const vershm_bytes *)left, *(const vershm_bytes *)right);
}

static struct targets sorted_targets(const struct call *call, const char *option)
{
    struct targets targets = {allocate(call->option_count, sizeof(vershm_bytes)), 0};
    for (size_t i = 0; i < call->option_count; i++) {
        if (strcmp(call->options[i].spec->name, option) == 0)
            targets.items[targets.count++] = vershm_str(call->options[i].value);
    }
    qsort(targets.items, targets.count, sizeof(vershm_bytes), by_bytes);
    return targets;
}

static void check_usage(const struct call *call)
{
    if (call->args_before_dashes > 1)
        usage_error(call->command, "put '--' before the command; found '%s'", call->args[1]);
    if (call->arg_count < 2)
        usage_error(call->command, "no command to run");
    if (!option_given(call, "key") && !option_given(call, "name"))
        usage_error(call->command, "nothing to lock; give --key or --name");
    options_exclude(call, "nowait", "timeout");
    for (size_t i = 0; i < call->option_count; i++) {
        if (call->options[i].spec->repeats)
            require_key_size(call, vershm_str(call->options[i].value));
    }
}

/* What is left of the one timeout: at least 1 ms, so that running out is reported as such. */
static int32_t time_left_ms(int32_t timeout_ms, int64_t start_ms)
{
    if (timeout_ms <= 0)
        return timeout_ms;
    int64_t left_ms = timeout_ms - (now_ms() - start_ms);
    return left_ms > 0 ? (int32_t)left_ms : 1;
}

/* One order for all, so that no two of these commands deadlock. Names go first: the holder of a
 * name may well write a key, which must not be locked by someone queued for that name. */
static vershm_status acquire(vershm_txn *txn, const struct request *request)
{
    int64_t start_ms = now_ms();
    vershm_status status = VERSHM_OK;
    for (size_t i = 0; i < request->names.count && status == VERSHM_OK; i++)
        status = vershm_lock_name(txn, request->names.items[i], request->mode,
                                  time_left_ms(request->timeout_ms, start_ms));
    if (status != VERSHM_OK || request->keys.count == 0)
        return status;
    return vershm_lock_all(txn, request->keys.items, request->keys.count, request->mode,
                           time_left_ms(request->timeout_ms, start_ms));
}

static int run_lock(const struct call *call)
{
    check_usage(call);
    int conflict_code = conflict_exit_code(call);
    int32_t timeout_ms = option_duration_ms(call, "timeout", VERSHM_FOREVER);
    vershm *db = open_writer(call);
    struct request request = {
        .names = sorted_targets(call, "name"),
        .keys = sorted_targets(call, "key"),
        .mode = option_given(call, "shared") ? VERSHM_PESSIMISTIC_READ : VERSHM_PESSIMISTIC_WRITE,
        .timeout_ms = option_given(call, "nowait") ? VERSHM_NOWAIT : timeout_ms,
    };
    vershm_txn *txn = NULL;
    int code = report(vershm_begin(db, &txn));
    if (code == CODE_DONE)
        code = report(acquire(txn, &request));
    free(request.names.items);
    free(request.keys.items);
    if (code == CODE_DONE)
        code = supervise(call->args + 1, NULL);
    else if (code == CODE_BUSY)
        code = conflict_code;
    vershm_abort(txn);
    vershm_close(db);
    return code;
}

const struct command lock_command = {
    .name = "lock",
    .usage = "STORE (--key K | --name N)... [OPTION]... -- COMMAND...",
    .summary = "Run a command under locks",
    .details = "Takes the locks, runs COMMAND, and exits with its status. If vershm is killed,\n"
               "the locks are released, and COMMAND and its children are killed too.\n"
               "\n"
               "--key holds a record still against every writer, COMMAND included. Scripts that\n"
               "take turns at updating records use --name, which binds only those who ask.\n",
    .example = "vershm lock /dev/shm/shop --name nightly --nowait -- ./report.sh\n",
    .options =
        (const struct option_spec[]){
            {.name = "key", .value = "K", .help = "Lock this record", .repeats = true},
            {.name = "name", .value = "N", .help = "Take this advisory lock", .repeats = true},
            {.name = "shared", .help = "Let other --shared holders in"},
            {.name = "nowait", .help = "Exit with 4 at once if a lock is taken"},
            {.name = "timeout",
             .value = "D",
             .help = "Exit with 4 after this long (default: never)"},
            {CONFLICT_CODE_OPTION},
            {0},
        },
    .min_args = 1,
    .max_args = SIZE_MAX,
    .run = run_lock,
};
