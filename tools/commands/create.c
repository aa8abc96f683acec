#include "base/message.h"
#include "cmdline/arguments.h"
#include "commands/commands.h"

#include <unistd.h>

static int run_create(const struct call *call)
{
    vershm_options options = creation_options(call);
    /* To find that it is there already takes no write permission. */
    const char *path = call->args[0];
    bool existed = access(path, F_OK) == 0;
    if (existed)
        options.flags = VERSHM_RDONLY;
    vershm *db;
    vershm_status status = vershm_open(path, &options, &db);
    /* The file is made first, and opened then. */
    if (status == VERSHM_SYSTEM && !existed && access(path, F_OK) == 0)
        return fail(CODE_SYSTEM, "%s (the store was made)", vershm_last_error());
    int code = report_file(status);
    vershm_close(db);
    return code;
}

const struct command create_command = {
    .name = "create",
    .usage = "STORE [--max-size S] [--mode MODE]",
    .summary = "Make a store",
    .details = "Makes an empty store, which grows as it fills. Succeeds, and changes nothing, if\n"
               "the store is there already.\n",
    .example = "vershm create /dev/shm/shop --max-size 1G --mode 660\n",
    .options = (const struct option_spec[]){{MAX_SIZE_OPTION}, {MODE_OPTION}, {0}},
    .min_args = 1,
    .max_args = 1,
    .run = run_create,
};
