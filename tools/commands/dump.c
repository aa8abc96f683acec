/* dump and load. */
#include "base/interrupt.h"
#include "base/message.h"
#include "base/output.h"
#include "base/terminal.h"
#include "base/text.h"
#include "cmdline/arguments.h"
#include "commands/commands.h"
#include "formats/input.h"
#include "formats/json.h"

#include <inttypes.h>
#include <unistd.h>

struct dump {
    struct progress progress;
    uint64_t records;
};

static vershm_status dump_record(vershm_bytes key, vershm_bytes value, uint64_t version,
                                 void *context)
{
    struct dump *dump = context;
    write_json_record(stdout, key, value, version);
    if (output_failed())
        return VERSHM_CANCELLED;
    progress_update(&dump->progress, ++dump->records, 0);
    return VERSHM_OK;
}

static int run_dump(const struct call *call)
{
    vershm *db = open_reader(call);
    struct dump dump = {.progress = progress_start(on_terminal() ? NULL : "dumping")};
    vershm_status status = vershm_scan(db, prefix_argument(call), dump_record, &dump);
    progress_clear(&dump.progress);
    int code = status == VERSHM_CANCELLED ? CODE_DONE : report(status);
    vershm_close(db);
    return code;
}

const struct command dump_command = {
    .name = "dump",
    .usage = "STORE [PREFIX]",
    .summary = "Print records as JSON Lines",
    .details =
        "Prints {\"key\":...,\"value\":...,\"version\":...} for each record whose key begins\n"
        "with PREFIX, in no order; key_base64 and value_base64 hold what is not UTF-8.\n"
        "Each record is whole, but only 'vershm backup' takes one point in time.\n",
    .example = "vershm dump /dev/shm/shop book/ > books.jsonl\n",
    .min_args = 1,
    .max_args = 2,
    .run = run_dump,
};

static void finish_load(struct input *input, uint64_t written)
{
    char outcome[128] = "nothing was written";
    if (written > 0)
        snprintf(outcome, sizeof outcome,
                 "wrote %" PRIu64 " record%s: all before line %" PRIu64 ", and none from there on",
                 written, plural(written), input->lines.number);
    input_close(input, outcome);
    if (input->code == CODE_DONE && isatty(STDERR_FILENO))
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
    while (input_next(&input, &edit)) {
        vershm_status status =
            vershm_put(db, buffer_bytes(&edit.key), buffer_bytes(&edit.value), VERSHM_ANY, NULL);
        if (status == VERSHM_OK)
            written++;
        else
            input_refuse(&input, code_of(status), input.lines.number, vershm_last_error());
    }
    edit_free(&edit);
    finish_load(&input, written);
    vershm_close(db);
    return input.code;
}

const struct command load_command = {
    .name = "load",
    .usage = "STORE [FILE]",
    .summary = "Write records from JSON Lines",
    .details = "Writes each line of FILE, or of standard input, as 'vershm put' would. Lines are\n"
               "those of 'vershm dump'; their versions are passed over. A value that is not a\n"
               "string is stored as its JSON text. At a bad line it stops, and says what it had\n"
               "written. For all or nothing, use 'vershm apply'.\n",
    .example = "vershm load /dev/shm/shop books.jsonl\n"
               "echo '{\"key\":\"stock/42\",\"value\":100}' | vershm load /dev/shm/shop\n",
    .options = (const struct option_spec[]){{TIMEOUT_OPTION}, {0}},
    .min_args = 1,
    .max_args = 2,
    .run = run_load,
};
