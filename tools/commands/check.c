#include "base/interrupt.h"
#include "base/message.h"
#include "base/output.h"
#include "base/progress.h"
#include "base/terminal.h"
#include "base/text.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"

#include <inttypes.h>

static void print_findings(const vershm_report *found)
{
    printf("records  %" PRIu64 "\n", found->records);
    printf("blocks   %" PRIu64 " used, %" PRIu64 " free, %" PRIu64 " held by clients, %" PRIu64
           " lost\n",
           found->blocks_used, found->blocks_free, found->blocks_held, found->blocks_lost);
    if (found->live_clients)
        printf("not judged: the lists of free space, as the store has %" PRIu32 " live client%s\n",
               found->live_clients, plural(found->live_clients));
    if (found->not_judged)
        printf("not judged: %" PRIu64 " blocks or index segments that changed during the check\n",
               found->not_judged);
    if (found->problems)
        printf("%sdamaged%s: %" PRIu64 " problem%s\n", tint(TINT_BAD), tint(TINT_NONE),
               found->problems, plural(found->problems));
    else
        printf("%sok%s\n", tint(TINT_GOOD), tint(TINT_NONE));
}

static int check(const struct call *call)
{
    vershm *db = open_reader(call);
    struct progress progress = progress_start("checking");
    vershm_observer observer = progress_observer(&progress);
    vershm_report found = VERSHM_REPORT_INIT;
    int code = progress_finish(&progress, vershm_check(db, &observer, &found));
    vershm_close(db);
    if (code == CODE_DONE || found.problems)
        print_findings(&found);
    if (code == CODE_BAD_STORE)
        say("'vershm check %s --salvage NEW' copies what is sound into a new store", call->args[0]);
    return code;
}

static int salvage(const struct call *call, const char *new_path)
{
    vershm_options options = creation_options(call);
    struct progress progress = progress_start("salvaging");
    vershm_observer observer = progress_observer(&progress);
    vershm_report found = VERSHM_REPORT_INIT;
    interrupt_defer();
    int code = progress_finish(
        &progress, vershm_salvage(call->args[0], new_path, &options, &observer, &found));
    if (code != CODE_DONE)
        return code;
    output_follows("the new store was made");
    printf("salvaged %" PRIu64 " record%s; %" PRIu64 " problem%s found\n", found.records,
           plural(found.records), found.problems, plural(found.problems));
    puts("If the store was in use at a power loss or when it was copied, transactions in\n"
         "flight then may be partial, and recent writes missing or damaged. Values carry\n"
         "no checksum: verify the data before you rely on it.");
    return CODE_DONE;
}

static int run_check(const struct call *call)
{
    const char *new_path = option_text(call, "salvage");
    if (!new_path && call->option_count > 0)
        usage_error(call->command, "--%s goes with --salvage", call->options[0].spec->name);
    return new_path ? salvage(call, new_path) : check(call);
}

const struct command check_command = {
    .name = "check",
    .usage = "STORE [--salvage NEW]",
    .summary = "Verify a store, or salvage a damaged one",
    .details = "Verifies every invariant and accounts for every block. It writes nothing, so it\n"
               "is safe on a live store; there it says what it could not judge. Exits with 5 if\n"
               "the store is damaged.\n",
    .example = "vershm check /dev/shm/shop\n"
               "vershm check /dev/shm/shop --salvage /dev/shm/shop.new\n",
    .options =
        (const struct option_spec[]){
            {.name = "salvage",
             .value = "NEW",
             .help = "Copy what is sound into the new store NEW"},
            {COPY_SIZE_OPTION},
            {MODE_OPTION},
            {0},
        },
    .min_args = 1,
    .max_args = 1,
    .run = run_check,
};
