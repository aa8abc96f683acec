/* backup and restore. */
#include "base/interrupt.h"
#include "base/message.h"
#include "base/progress.h"
#include "base/shortage.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <sys/stat.h>

static void refuse_stream(const struct call *call, const char *path)
{
    if (strcmp(path, "-") == 0)
        usage_error(call->command, "a backup is a file; 'vershm dump' and 'vershm load' use pipes, "
                                   "and './-' names a file");
}

/* A backup takes the place of what is at path, which a slip of the hand must not make a store or a
 * device. */
static int check_target(const char *path)
{
    struct stat target;
    if (stat(path, &target) != 0)
        return CODE_DONE;
    if (!S_ISREG(target.st_mode))
        return fail(CODE_USAGE, "%s is not a regular file; name the file to write", path);
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = VERSHM_RDONLY;
    vershm *db;
    vershm_status status = vershm_open(path, &options, &db);
    vershm_close(db);
    if (status == VERSHM_OK || status == VERSHM_CORRUPT)
        return fail(CODE_USAGE, "%s is a store, and a backup will not replace it", path);
    return CODE_DONE;
}

static int run_backup(const struct call *call)
{
    refuse_stream(call, call->args[1]);
    /* Write where a symbolic link points, as a redirection would, and leave the link. */
    char resolved[PATH_MAX];
    const char *path = realpath(call->args[1], resolved) ? resolved : call->args[1];
    if (path != resolved && errno == ENOMEM)
        out_of_memory();
    vershm *db = open_writer(call);
    interrupt_defer();
    int code = check_target(path);
    if (code == CODE_DONE) {
        struct progress progress = progress_start("backing up");
        vershm_observer observer = progress_observer(&progress);
        code = progress_finish(&progress, vershm_backup_observed(db, path, &observer));
    }
    vershm_close(db);
    return code;
}

const struct command backup_command = {
    .name = "backup",
    .usage = "STORE FILE",
    .summary = "Save one point in time to a file",
    .details = "Writes the store as it was at one instant, while others go on writing. FILE is\n"
               "checksummed, synced and portable, and replaces an earlier one only once it is\n"
               "whole. Needs write permission on the store.\n",
    .example = "vershm backup /dev/shm/shop /var/backups/shop.bak\n",
    .min_args = 2,
    .max_args = 2,
    .run = run_backup,
};

static int run_restore(const struct call *call)
{
    refuse_stream(call, call->args[0]);
    vershm_options options = creation_options(call);
    struct progress progress = progress_start("restoring");
    vershm_observer observer = progress_observer(&progress);
    interrupt_defer();
    vershm_status status = vershm_restore(call->args[0], call->args[1], &options, &observer);
    return advise_on_cap(&options, progress_finish(&progress, status));
}

const struct command restore_command = {
    .name = "restore",
    .usage = "FILE STORE [--max-size S] [--mode MODE] [OPTION...]",
    .summary = "Make a store from a backup",
    .details = "Makes a new store with the backup's records, versions and deadlines, and a new\n"
               "id. It evicts and is ordered as the original, unless an option says otherwise.\n"
               "Never overwrites. A damaged or cut backup exits with 5 and leaves no store.\n",
    .example = "vershm restore /var/backups/shop.bak /dev/shm/shop --mode 660\n",
    .options =
        (const struct option_spec[]){
            {COPY_SIZE_OPTION},
            {MODE_OPTION},
            {EVICT_OPTION},
            {EVICT_EXPIRING_OPTION},
            {NO_EVICT_OPTION},
            {ORDERED_OPTION},
            {NO_ORDERED_OPTION},
            {0},
        },
    .min_args = 2,
    .max_args = 2,
    .run = run_restore,
};
