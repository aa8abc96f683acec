#include "base/interrupt.h"
#include "base/progress.h"
#include "cmdline/arguments.h"
#include "commands/commands.h"

static int run_convert(const struct call *call)
{
    vershm_options options = creation_options(call);
    struct progress progress = progress_start("converting");
    vershm_observer observer = progress_observer(&progress);
    interrupt_defer();
    vershm_status status = vershm_convert(call->args[0], &options, &observer);
    return advise_on_cap(&options, progress_finish(&progress, status));
}

const struct command convert_command = {
    .name = "convert",
    .usage = "STORE [--max-size S] [OPTION...]",
    .summary = "Change a store's format, cap, eviction or order",
    .details = "Rewrites the store in the present format, which release 1.0 cannot open. Its\n"
               "records, versions, deadlines, id and mode stay, and so do the options not named.\n"
               "Needs room for a second copy. Exits with 4 while anyone has the store open for\n"
               "writing. A failure or a kill leaves the old store or the new one, whole.\n",
    .example = "vershm convert /dev/shm/shop\n"
               "vershm convert /dev/shm/cache --max-size 256M --evict\n",
    .options =
        (const struct option_spec[]){
            {.name = "max-size", .value = "S", .help = "A new cap on the file's size, as in 64M"},
            {EVICT_OPTION},
            {EVICT_EXPIRING_OPTION},
            {NO_EVICT_OPTION},
            {ORDERED_OPTION},
            {NO_ORDERED_OPTION},
            {0},
        },
    .min_args = 1,
    .max_args = 1,
    .run = run_convert,
};
