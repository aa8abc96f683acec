/* take: one job of a queue. The keeper of supervise.c holds the record's lock, and so does all the
 * work on the store. */
#include "base/message.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "commands/supervise.h"
#include "formats/base64.h"
#include "views/fetch.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

struct taker {
    vershm *db;
    vershm_range range;
    int32_t timeout_ms;
    int conflict_code;
    vershm *context; /* Non-blocking, so that the keeper can heed signals while it waits. */
    vershm_txn *txn;
};

/* A script puts '--' first for a STORE or PREFIX that may begin with a dash, and may repeat it. */
static char **command_argument(const struct call *call)
{
    if (call->args_before_dashes == 1)
        usage_error(call->command, "give a PREFIX before '--'");
    if (call->args_before_dashes > 2)
        usage_error(call->command, "put '--' before the command; found '%s'", call->args[2]);
    char **words = call->args + 2;
    if (call->args_before_dashes == 0 && *words && strcmp(*words, "--") == 0)
        words++;
    if (!*words)
        usage_error(call->command, "no command to run");
    return words;
}

static void print_base64_string(FILE *out, const void *key)
{
    write_base64(out, *(const vershm_bytes *)key);
    fputc('\0', out);
}

/* A variable cannot hold a NUL. A key that was cut short there would name another record, and so
 * would one left by an outer take. The key is followed by a NUL. */
static bool export_key(vershm_bytes key)
{
    struct buffer encoded = {0};
    bool done = buffer_try_print(&encoded, print_base64_string, &key) &&
                setenv("VERSHM_KEY_BASE64", encoded.data, true) == 0 &&
                (memchr(key.data, '\0', key.size) ? unsetenv("VERSHM_KEY")
                                                  : setenv("VERSHM_KEY", key.data, true)) == 0;
    free(encoded.data);
    return done;
}

/* A file in memory, not a pipe: nobody has to feed it, and no kill can cut it short. */
static int make_input(vershm_bytes value)
{
    int fd = memfd_create("vershm-job", MFD_CLOEXEC);
    bool failed = fd < 0;
    for (size_t done = 0; !failed && done < value.size;) {
        ssize_t size = pwrite(fd, (const char *)value.data + done, value.size - done, (off_t)done);
        failed = size <= 0;
        done += (size_t)size;
    }
    int code = failed || dup2(fd, STDIN_FILENO) < 0
                   ? fail(CODE_SYSTEM, "cannot pass the value to the command: %s", strerror(errno))
                   : CODE_DONE;
    if (fd >= 0)
        close(fd);
    return code;
}

/* The delete is prepared now, so that little is left to fail once the job has been done. */
static int prepare_job(const struct taker *taker, vershm_bytes key)
{
    struct buffer value = {0};
    vershm_record record;
    vershm_status status = fetch_record(taker->context, key, &value, &record);
    if (status == VERSHM_CANCELLED || !export_key(key))
        out_of_memory();
    if (status == VERSHM_OK)
        status = vershm_txn_delete(taker->txn, key, VERSHM_ANY);
    int code = status == VERSHM_OK ? make_input(record.value) : report(status);
    free(value.data);
    return code;
}

static int report_no_job(const struct taker *taker, vershm_status status)
{
    if (code_of(status) == CODE_BUSY || status == VERSHM_NOT_FOUND)
        return fail(taker->conflict_code, "no job to take: %s", vershm_last_error());
    return report(status);
}

static vershm_status begin(struct taker *taker)
{
    vershm_status status =
        vershm_context_open(taker->db, VERSHM_NONBLOCKING, VERSHM_NOWAIT, &taker->context);
    return status == VERSHM_OK ? vershm_begin(taker->context, &taker->txn) : status;
}

static enum attempt try_to_take(void *context, int32_t patience_ms, int *code)
{
    struct taker *taker = context;
    vershm_status status = taker->context ? VERSHM_OK : begin(taker);
    if (status == VERSHM_OK && !vershm_context_sleep(taker->context, patience_ms))
        return ATTEMPT_PENDING;
    char key[VERSHM_MAX_KEY_SIZE + 1] = "";
    size_t key_size = 0;
    if (status == VERSHM_OK)
        status = vershm_lock_next(taker->txn, &taker->range, VERSHM_PESSIMISTIC_WRITE,
                                  taker->timeout_ms, key, &key_size);
    if (status == VERSHM_PENDING)
        return ATTEMPT_PENDING;
    if (status != VERSHM_OK) {
        *code = report_no_job(taker, status);
        return ATTEMPT_FAILED;
    }
    key[key_size] = '\0';
    *code = prepare_job(taker, vershm_mem(key, key_size));
    return *code == CODE_DONE ? ATTEMPT_HOLDS : ATTEMPT_FAILED;
}

static int finish_job(void *context, bool succeeded, int code)
{
    struct taker *taker = context;
    vershm_status status = succeeded ? vershm_commit(taker->txn) : VERSHM_OK;
    if (status != VERSHM_OK)
        code = fail(code_of(status), "%s (the command succeeded, but its record was not deleted)",
                    vershm_last_error());
    vershm_close(taker->context);
    return code;
}

static int run_take(const struct call *call)
{
    char **command = command_argument(call);
    struct taker taker = {
        .range = VERSHM_RANGE_INIT,
        .timeout_ms = option_duration_ms(call, "timeout", VERSHM_FOREVER),
        .conflict_code = conflict_exit_code(call),
    };
    taker.range.prefix = prefix_argument(call);
    if (taker.range.prefix.size == 0)
        usage_error(call->command, "PREFIX is empty, which would make every record a job");
    taker.db = open_writer(call);
    int code = supervise(command, &(struct holder){try_to_take, finish_job, &taker});
    vershm_close(taker.db);
    return code;
}

const struct command take_command = {
    .name = "take",
    .usage = "STORE PREFIX [--timeout D] -- COMMAND...",
    .summary = "Run a command on the next job of a queue",
    .details = "Waits for a record whose key begins with PREFIX and that nobody has locked, and\n"
               "locks the first. Runs COMMAND with the value on standard input, and the key in\n"
               "VERSHM_KEY (unless it holds a NUL) and VERSHM_KEY_BASE64. Exits with COMMAND's\n"
               "status, and deletes the record if that is 0. The store must be ordered.\n"
               "\n"
               "If vershm is killed, COMMAND and its children are killed too, and only then is\n"
               "the record free for the next taker.\n",
    .example = "vershm take /dev/shm/jobs mail/ -- sendmail -t\n",
    .options =
        (const struct option_spec[]){
            {.name = "timeout",
             .value = "D",
             .help = "Exit with 4 after this long (default: never)"},
            {CONFLICT_CODE_OPTION},
            {0},
        },
    .min_args = 2,
    .max_args = SIZE_MAX,
    .run = run_take,
};
