/* dump and load. */
#include "base/clock.h"
#include "base/interrupt.h"
#include "base/message.h"
#include "base/output.h"
#include "base/terminal.h"
#include "base/text.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "formats/input.h"
#include "formats/json.h"

#include <inttypes.h>
#include <unistd.h>

struct dump {
    struct progress progress;
    uint64_t records;
};

static vershm_status dump_record(const vershm_record *record, void *context)
{
    struct dump *dump = context;
    write_json_record(stdout, record);
    if (output_failed())
        return VERSHM_CANCELLED;
    progress_update(&dump->progress, ++dump->records, 0);
    return VERSHM_OK;
}

static int run_dump(const struct call *call)
{
    vershm_range range = range_arguments(call);
    /* Sorting takes memory for every key. */
    if (!range.flags && !range.limit && !option_given(call, "from") && !option_given(call, "to"))
        range.flags = VERSHM_ANY_ORDER;
    vershm *db = open_reader(call);
    struct dump dump = {.progress = progress_start(on_terminal() ? NULL : "dumping")};
    vershm_status status = vershm_scan_range(db, &range, dump_record, &dump);
    progress_clear(&dump.progress);
    int code = status == VERSHM_CANCELLED ? CODE_DONE : report(status);
    vershm_close(db);
    return code;
}

const struct command dump_command = {
    .name = "dump",
    .usage = "STORE [PREFIX] [OPTION...]",
    .summary = "Print records as JSON Lines",
    .details =
        "Prints {\"key\":...,\"value\":...,\"version\":...} for each record whose key begins\n"
        "with PREFIX; key_base64 and value_base64 hold what is not UTF-8. A record that\n"
        "expires also has expires_at_ms, in Unix time. The records are sorted by key if\n"
        "the store is ordered or an option is given.\n"
        "Each record is whole, but only 'vershm backup' takes one point in time.\n",
    .example = "vershm dump /dev/shm/shop book/ > books.jsonl\n"
               "vershm dump /dev/shm/shop --from order/2026-01 --to order/2026-04\n",
    .options =
        (const struct option_spec[]){
            {FROM_OPTION}, {TO_OPTION}, {REVERSE_OPTION}, {LIMIT_OPTION}, {0}},
    .min_args = 1,
    .max_args = 2,
    .run = run_dump,
};

static vershm_status write_edit(vershm *db, const struct edit *edit)
{
    vershm_bytes key = buffer_bytes(&edit->key);
    vershm_bytes value = buffer_bytes(&edit->value);
    if (edit->ttl_ms != VERSHM_NO_EXPIRY)
        return vershm_put_ttl(db, key, value, VERSHM_ANY, edit->ttl_ms, NULL);
    return vershm_put_until(db, key, value, VERSHM_ANY, edit->expires_at_ms, NULL);
}

static bool has_expired(const struct edit *edit)
{
    return edit->ttl_ms == 0 ||
           (edit->expires_at_ms != VERSHM_NO_EXPIRY && edit->expires_at_ms <= unix_time_ms());
}

static void finish_load(struct input *input, uint64_t written, uint64_t expired)
{
    char outcome[128] = "nothing was written";
    if (written > 0)
        snprintf(outcome, sizeof outcome,
                 "wrote %" PRIu64 " record%s: all before line %" PRIu64 ", and none from there on",
                 written, plural(written), input->lines.number);
    input_close(input, outcome);
    if (input->code != CODE_DONE || !isatty(STDERR_FILENO))
        return;
    if (expired > 0)
        say("loaded %" PRIu64 " record%s, of which %" PRIu64 " had already expired", written,
            plural(written), expired);
    else
        say("loaded %" PRIu64 " record%s", written, plural(written));
}

static int run_load(const struct call *call)
{
    vershm *db = open_writer(call);
    struct input input;
    input_open(&input, call->args[1], DIALECT_LOAD);
    interrupt_defer();
    struct edit edit = {0};
    uint64_t written = 0;
    uint64_t expired = 0;
    while (input_next(&input, &edit)) {
        vershm_status status = write_edit(db, &edit);
        if (status != VERSHM_OK) {
            input_refuse(&input, code_of(status), input.lines.number, vershm_last_error());
            break;
        }
        written++;
        expired += has_expired(&edit);
    }
    edit_free(&edit);
    finish_load(&input, written, expired);
    vershm_close(db);
    return input.code;
}

const struct command load_command = {
    .name = "load",
    .usage = "STORE [FILE]",
    .summary = "Write records from JSON Lines",
    .details =
        "Writes each line of FILE, or of standard input, as 'vershm put' would. Lines are\n"
        "those of 'vershm dump'; their versions are passed over. A record expires if its\n"
        "line has \"expires_at_ms\" (Unix time) or \"ttl_ms\". A value that is not a string\n"
        "is stored as its JSON text. At a bad line it stops, and says what it had\n"
        "written. For all or nothing, use 'vershm apply'.\n",
    .example = "vershm load /dev/shm/shop books.jsonl\n"
               "echo '{\"key\":\"stock/42\",\"value\":100}' | vershm load /dev/shm/shop\n",
    .options = (const struct option_spec[]){{TIMEOUT_OPTION}, {0}},
    .min_args = 1,
    .max_args = 2,
    .run = run_load,
};
