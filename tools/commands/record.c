/* The commands on one record: put, get, del, add and wait. */
#include "base/alloc.h"
#include "base/message.h"
#include "base/output.h"
#include "base/terminal.h"
#include "base/text.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "formats/json.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#define IF_VERSION_OPTION \
    .name = "if-version", .value = "N", .help = "Only if the record is at version N (0: absent)"

static uint64_t version_option(const struct call *call, const char *name)
{
    return option_uint(call, name, VERSHM_ANY - 1, VERSHM_ANY);
}

static int report_version(vershm_status status, uint64_t version)
{
    if (status == VERSHM_OK)
        printf("%" PRIu64 "\n", version);
    return report(status);
}

static int read_standard_input(struct buffer *value)
{
    enum { STEP = 65536 };
    while (!feof(stdin)) {
        char *end = buffer_reserve(value, STEP);
        value->size += fread(end, 1, STEP, stdin);
        if (ferror(stdin))
            return fail(CODE_SYSTEM, "cannot read standard input: %s", strerror(errno));
        if (value->size > VERSHM_MAX_VALUE_SIZE)
            return fail(CODE_USAGE, "the value is over the limit of %d bytes (16 MiB)",
                        VERSHM_MAX_VALUE_SIZE);
    }
    return CODE_DONE;
}

static int run_put(const struct call *call)
{
    vershm_bytes key = key_argument(call);
    options_exclude(call, "if-version", "if-absent");
    uint64_t expected =
        option_given(call, "if-absent") ? VERSHM_ABSENT : version_option(call, "if-version");
    vershm *db = open_writer(call);
    struct buffer value = {0};
    int code = CODE_DONE;
    if (strcmp(call->args[2], "-") == 0 && !option_given(call, "literal"))
        code = read_standard_input(&value);
    else
        buffer_append(&value, vershm_str(call->args[2]));
    if (code == CODE_DONE) {
        uint64_t version = 0;
        vershm_status status = vershm_put(db, key, buffer_bytes(&value), expected, &version);
        if (status == VERSHM_OK)
            output_follows("the record was written");
        code = report_version(status, version);
    }
    free(value.data);
    vershm_close(db);
    return code;
}

const struct command put_command = {
    .name = "put",
    .usage = "STORE KEY VALUE|- [--if-version N | --if-absent]",
    .summary = "Write a record",
    .details = "Stores VALUE under KEY and prints the new version. A VALUE of '-' stands for\n"
               "the exact bytes of standard input, even after '--', unless --literal is given.\n"
               "Exits with 3 if a condition fails.\n",
    .example = "vershm put /dev/shm/shop book/1 'Dune' --if-absent\n"
               "vershm put /dev/shm/shop book/1 - --if-version 1 < book.json\n"
               "vershm put --literal -- \"$store\" \"$key\" \"$value\"\n",
    .options =
        (const struct option_spec[]){
            {IF_VERSION_OPTION},
            {.name = "if-absent", .help = "Only if there is no such record"},
            {.name = "literal", .help = "Store VALUE as it is, even if it is '-'"},
            {TIMEOUT_OPTION},
            {KEY_OPTION},
            {0},
        },
    .min_args = 3,
    .max_args = 3,
    .run = run_put,
};

static void print_value(vershm_bytes value)
{
    if (on_terminal()) {
        write_escaped(stdout, value, ESCAPE_SENTENCE);
        putchar('\n');
    } else {
        fwrite(value.data, 1, value.size, stdout);
    }
}

/* The record may grow between two tries. */
static vershm_status read_value(vershm *db, vershm_bytes key, struct buffer *value,
                                uint64_t *version)
{
    vershm_info info = {.size = BUFSIZ};
    vershm_status status;
    do {
        char *data = buffer_reserve(value, info.size);
        status = vershm_get(db, key, data, value->capacity, &info);
    } while (status == VERSHM_TOO_SMALL);
    value->size = status == VERSHM_OK ? info.size : 0;
    *version = info.version;
    return status;
}

static int run_get(const struct call *call)
{
    vershm_bytes key = key_argument(call);
    vershm *db = open_reader(call);
    struct buffer value = {0};
    uint64_t version;
    int code = report(read_value(db, key, &value, &version));
    vershm_close(db);
    if (code == CODE_DONE && option_given(call, "json"))
        write_json_record(stdout, key, buffer_bytes(&value), version);
    else if (code == CODE_DONE)
        print_value(buffer_bytes(&value));
    free(value.data);
    return code;
}

const struct command get_command = {
    .name = "get",
    .usage = "STORE KEY [--json]",
    .summary = "Print a record's value",
    .details = "Prints the value's exact bytes; on a terminal, with control characters escaped\n"
               "and a newline. Never waits for a lock. Exits with 1 if there is no such record.\n",
    .example = "vershm get /dev/shm/shop book/1 --json\n",
    .options =
        (const struct option_spec[]){
            {.name = "json", .help = "Print key, value and version as one line of a dump"},
            {KEY_OPTION},
            {0},
        },
    .min_args = 2,
    .max_args = 2,
    .run = run_get,
};

static int run_del(const struct call *call)
{
    vershm_bytes key = key_argument(call);
    uint64_t expected = version_option(call, "if-version");
    vershm *db = open_writer(call);
    int code = report(vershm_delete(db, key, expected, NULL));
    vershm_close(db);
    return code;
}

const struct command del_command = {
    .name = "del",
    .usage = "STORE KEY [--if-version N]",
    .summary = "Delete a record",
    .details = "Deletes the record. Exits with 1 if there is none, or with 3 if it is not at\n"
               "the version named.\n",
    .example = "vershm del /dev/shm/shop book/1 --if-version 2\n",
    .options =
        (const struct option_spec[]){{IF_VERSION_OPTION}, {TIMEOUT_OPTION}, {KEY_OPTION}, {0}},
    .min_args = 2,
    .max_args = 2,
    .run = run_del,
};

static int run_add(const struct call *call)
{
    vershm_bytes key = key_argument(call);
    int64_t delta = argument_int(call, 2, "DELTA");
    int64_t min = option_int(call, "min", INT64_MIN);
    int64_t max = option_int(call, "max", INT64_MAX);
    if (min > max)
        usage_error(call->command, "--min is above --max");
    vershm *db = open_writer(call);
    int64_t result;
    int code = report(vershm_add(db, key, delta, min, max, &result));
    if (code == CODE_DONE) {
        output_follows("the record was written");
        printf("%" PRId64 "\n", result);
    }
    vershm_close(db);
    return code;
}

const struct command add_command = {
    .name = "add",
    .usage = "STORE KEY DELTA [--min N] [--max N]",
    .summary = "Add to a counter",
    .details = "Adds DELTA, which may be negative, to the decimal integer under KEY in one step,\n"
               "and prints the result. A missing record counts as 0. Exits with 3, and changes\n"
               "nothing, if the result would be out of range.\n",
    .example = "vershm add /dev/shm/shop stock/42 -1 --min 0\n",
    .options =
        (const struct option_spec[]){
            {.name = "min", .value = "N", .help = "Refuse a result below N"},
            {.name = "max", .value = "N", .help = "Refuse a result above N"},
            {TIMEOUT_OPTION},
            {KEY_OPTION},
            {0},
        },
    .min_args = 3,
    .max_args = 3,
    .run = run_add,
};

static vershm_status present_version(vershm *db, vershm_bytes key, uint64_t *version)
{
    vershm_info info = {0};
    vershm_status status = vershm_get(db, key, NULL, 0, &info);
    *version = status == VERSHM_NOT_FOUND ? VERSHM_ABSENT : info.version;
    return status == VERSHM_NOT_FOUND || status == VERSHM_TOO_SMALL ? VERSHM_OK : status;
}

static int run_wait(const struct call *call)
{
    vershm_bytes key = key_argument(call);
    uint64_t known = version_option(call, "version");
    int32_t timeout_ms = option_duration_ms(call, "timeout", VERSHM_FOREVER);
    /* Only a handle that can write is woken; the other kind polls. */
    vershm *db = eaccess(call->args[0], W_OK) == 0 ? open_writer(call) : open_reader(call);
    vershm_status status = known == VERSHM_ANY ? present_version(db, key, &known) : VERSHM_OK;
    uint64_t version = 0;
    if (status == VERSHM_OK)
        status = vershm_wait(db, key, known, timeout_ms, &version);
    int code = report_version(status, version);
    vershm_close(db);
    return code;
}

const struct command wait_command = {
    .name = "wait",
    .usage = "STORE KEY [--version N] [--timeout D]",
    .summary = "Sleep until a record changes",
    .details = "Sleeps until the record changes, appears or goes, and prints its new version:\n"
               "0 if it is gone. Exits with 4 if the time runs out.\n",
    .example = "vershm wait /dev/shm/shop order/7 --version 3 --timeout 1m\n",
    .options =
        (const struct option_spec[]){
            {.name = "version",
             .value = "N",
             .help = "The version last seen (default: the present one)"},
            {.name = "timeout", .value = "D", .help = "Give up after this long (default: never)"},
            {KEY_OPTION},
            {0},
        },
    .min_args = 2,
    .max_args = 2,
    .run = run_wait,
};
