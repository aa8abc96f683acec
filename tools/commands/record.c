/* The commands on one record: put, get, del, add, touch and wait. */
#include "base/alloc.h"
#include "base/message.h"
#include "base/output.h"
#include "base/terminal.h"
#include "base/text.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "formats/json.h"
#include "views/fetch.h"
#include "views/metrics.h"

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
    int64_t ttl_ms = option_ttl_ms(call, "ttl", VERSHM_NO_EXPIRY);
    vershm *db = open_writer(call);
    struct buffer value = {0};
    int code = CODE_DONE;
    if (strcmp(call->args[2], "-") == 0 && !option_given(call, "literal"))
        code = read_standard_input(&value);
    else
        buffer_append(&value, vershm_str(call->args[2]));
    if (code == CODE_DONE) {
        uint64_t version = 0;
        vershm_status status =
            vershm_put_ttl(db, key, buffer_bytes(&value), expected, ttl_ms, &version);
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
    .usage = "STORE KEY VALUE|- [--if-version N | --if-absent] [--ttl D]",
    .summary = "Write a record",
    .details = "Stores VALUE under KEY and prints the new version. A VALUE of '-' stands for\n"
               "the exact bytes of standard input, even after '--', unless --literal is given.\n"
               "Without --ttl the record does not expire, even if the one that it replaces did.\n"
               "Exits with 3 if a condition fails.\n",
    .example = "vershm put /dev/shm/shop book/1 'Dune' --if-absent\n"
               "vershm put /dev/shm/shop book/1 - --if-version 1 < book.json\n"
               "vershm put /dev/shm/shop session/7 ann --ttl 30m\n"
               "vershm put --literal -- \"$store\" \"$key\" \"$value\"\n",
    .options =
        (const struct option_spec[]){
            {IF_VERSION_OPTION},
            {.name = "if-absent", .help = "Only if there is no such record"},
            {.name = "ttl",
             .value = "D",
             .help = "Expire after this long, as in 30s, 12h, 7d or 1y"},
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

/* Eviction spares what is read often, but only a handle that can write leaves a trace. */
static vershm *open_for_use(const struct call *call)
{
    vershm *db = open_reader(call);
    if (!store_evicts(db) || eaccess(call->args[0], W_OK) != 0)
        return db;
    vershm_close(db);
    return open_writer(call);
}

static int run_get(const struct call *call)
{
    vershm_bytes key = key_argument(call);
    vershm *db = open_for_use(call);
    struct buffer value = {0};
    vershm_record record;
    vershm_status status = fetch_record(db, key, &value, &record);
    if (status == VERSHM_CANCELLED)
        out_of_memory();
    int code = report(status);
    vershm_close(db);
    if (code == CODE_DONE && option_given(call, "json"))
        write_json_record(stdout, &record);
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
            {.name = "json", .help = "Print it as a dump does, with version and any expiry"},
            {KEY_OPTION},
            {0},
        },
    .min_args = 2,
    .max_args = 2,
    .run = run_get,
};

static int delete_one(const struct call *call)
{
    vershm_bytes key = key_argument(call);
    uint64_t expected = version_option(call, "if-version");
    vershm *db = open_writer(call);
    int code = report(vershm_delete(db, key, expected, NULL));
    vershm_close(db);
    return code;
}

static int delete_many(const struct call *call, const char *prefix)
{
    vershm *db = open_writer(call);
    uint64_t count = 0;
    vershm_status status = vershm_delete_prefix(db, vershm_str(prefix), &count);
    int code = code_of(status);
    if (status == VERSHM_OK) {
        output_follows("the records were deleted");
        printf("%" PRIu64 "\n", count);
    } else {
        say("%s (deleted %" PRIu64 " record%s before that)", vershm_last_error(), count,
            plural(count));
    }
    vershm_close(db);
    return code;
}

static int run_del(const struct call *call)
{
    options_exclude(call, "prefix", "all");
    const char *prefix = option_text(call, "prefix");
    bool has_key = call->arg_count > 1;
    if (!prefix && !option_given(call, "all")) {
        if (!has_key)
            usage_error(call->command, "too few arguments: give KEY, --prefix or --all");
        return delete_one(call);
    }
    const char *option = prefix ? "prefix" : "all";
    if (has_key)
        usage_error(call->command, "KEY and --%s cannot be used together", option);
    options_exclude(call, option, "if-version");
    options_exclude(call, option, "base64-key");
    /* It is what a script passes when its variable is not set. */
    if (prefix && !*prefix)
        usage_error(call->command, "--prefix is empty; to delete every record, use --all");
    return delete_many(call, prefix ? prefix : "");
}

const struct command del_command = {
    .name = "del",
    .usage = "STORE (KEY [--if-version N] | --prefix P | --all)",
    .summary = "Delete a record, or all with a prefix",
    .details = "Deletes the record. Exits with 1 if there is none, or with 3 if it is not at\n"
               "the version named. With --prefix or --all, deletes records one by one, and\n"
               "prints how many went, which may be 0. It stops at a record that stays locked.\n",
    .example = "vershm del /dev/shm/shop book/1 --if-version 2\n"
               "vershm del /dev/shm/shop --prefix session/\n",
    .options =
        (const struct option_spec[]){
            {IF_VERSION_OPTION},
            {.name = "prefix",
             .value = "P",
             .help = "Each record whose key begins with P; not empty"},
            {.name = "all", .help = "Every record"},
            {TIMEOUT_OPTION},
            {KEY_OPTION},
            {0},
        },
    .min_args = 1,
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
    int64_t ttl_ms = option_ttl_ms(call, "ttl", VERSHM_NO_EXPIRY);
    vershm *db = open_writer(call);
    int64_t result;
    int code = report(vershm_add_ttl(db, key, delta, min, max, ttl_ms, &result));
    if (code == CODE_DONE) {
        output_follows("the record was written");
        printf("%" PRId64 "\n", result);
    }
    vershm_close(db);
    return code;
}

const struct command add_command = {
    .name = "add",
    .usage = "STORE KEY DELTA [--min N] [--max N] [--ttl D]",
    .summary = "Add to a counter",
    .details = "Adds DELTA, which may be negative, to the decimal integer under KEY in one step,\n"
               "and prints the result. A missing record counts as 0. Exits with 3, and changes\n"
               "nothing, if the result would be out of range. A record that exists keeps its\n"
               "expiry, so --max and --ttl together make a rate limiter.\n",
    .example = "vershm add /dev/shm/shop stock/42 -1 --min 0\n"
               "vershm add /dev/shm/shop calls/ann 1 --max 100 --ttl 1m\n",
    .options =
        (const struct option_spec[]){
            {.name = "min", .value = "N", .help = "Refuse a result below N"},
            {.name = "max", .value = "N", .help = "Refuse a result above N"},
            {.name = "ttl",
             .value = "D",
             .help = "If this creates the record, expire after this long"},
            {TIMEOUT_OPTION},
            {KEY_OPTION},
            {0},
        },
    .min_args = 3,
    .max_args = 3,
    .run = run_add,
};

static int run_touch(const struct call *call)
{
    vershm_bytes key = key_argument(call);
    uint64_t expected = version_option(call, "if-version");
    options_exclude(call, "ttl", "no-ttl");
    if (!option_given(call, "ttl") && !option_given(call, "no-ttl"))
        usage_error(call->command, "give --ttl or --no-ttl");
    int64_t ttl_ms = option_ttl_ms(call, "ttl", VERSHM_NO_EXPIRY);
    vershm *db = open_writer(call);
    int code = report(vershm_touch(db, key, expected, ttl_ms));
    vershm_close(db);
    return code;
}

const struct command touch_command = {
    .name = "touch",
    .usage = "STORE KEY (--ttl D | --no-ttl) [--if-version N]",
    .summary = "Change when a record expires",
    .details = "Sets or removes the record's expiry, and keeps its value and version. Exits with\n"
               "1 if there is no such record, or with 3 if it is not at the version named.\n",
    .example = "vershm touch /dev/shm/shop session/7 --ttl 30m\n",
    .options =
        (const struct option_spec[]){
            {.name = "ttl",
             .value = "D",
             .help = "Expire this long from now, as in 30s, 12h, 7d or 1y"},
            {.name = "no-ttl", .help = "Never expire"},
            {IF_VERSION_OPTION},
            {TIMEOUT_OPTION},
            {KEY_OPTION},
            {0},
        },
    .min_args = 2,
    .max_args = 2,
    .run = run_touch,
};

static vershm_status present_version(vershm *db, vershm_bytes key, uint64_t *version)
{
    vershm_record record;
    vershm_status status = fetch_record(db, key, NULL, &record);
    *version = status == VERSHM_OK ? record.version : VERSHM_ABSENT;
    return status == VERSHM_NOT_FOUND ? VERSHM_OK : status;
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
               "0 if it was deleted or has expired. Exits with 4 if the time runs out.\n",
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
