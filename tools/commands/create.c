#include "base/message.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "views/metrics.h"

#include <sys/stat.h>
#include <unistd.h>

enum { CAP_STEP_BYTES = 64 << 10 }; /* A store rounds its cap down to a multiple of this. */

/* Says which of the options given the store does not have. The cap and the mode are no failure.
 * Eviction decides whether records are lost, and order whether a queue works. */
static int compare(const struct call *call, const vershm_options *asked, const vershm_stats *found)
{
    const char *path = call->args[0];
    if (option_given(call, "max-size") &&
        asked->max_size / CAP_STEP_BYTES != found->max_bytes / CAP_STEP_BYTES)
        say("%s exists with a cap of %s, so --max-size %s was not applied; 'vershm convert' "
            "changes the cap",
            path, label_size(found->max_bytes).text, option_text(call, "max-size"));
    struct stat file;
    if (option_given(call, "mode") && stat(path, &file) == 0 &&
        (file.st_mode & 0777) != asked->mode)
        say("%s exists with mode %03o, so --mode %s was not applied; chmod changes the mode", path,
            file.st_mode & 0777, option_text(call, "mode"));
    for (const struct store_option *option = store_options; option->name; option++) {
        if (asked->flags & option->flag & ~found->flags)
            return fail(CODE_BAD_STORE,
                        "%s exists without --%s (its options: %s); 'vershm convert' changes them",
                        path, option->name, label_options(found->flags).text);
    }
    return CODE_DONE;
}

static int run_create(const struct call *call)
{
    vershm_options asked = creation_options(call);
    if (lacks_cap(&asked))
        usage_error(call->command, "--%s needs --max-size, the size at which eviction begins",
                    label_options(asked.flags & ~(uint32_t)VERSHM_ORDERED).text);
    /* To find that it is there already takes no write permission. */
    const char *path = call->args[0];
    bool existed = access(path, F_OK) == 0;
    vershm_options options = asked;
    if (existed)
        options.flags = VERSHM_RDONLY;
    vershm *db;
    vershm_stats found = VERSHM_STATS_INIT;
    vershm_status status = vershm_open(path, &options, &db);
    if (status == VERSHM_OK)
        status = vershm_stat(db, VERSHM_STAT_QUICK, &found);
    int code;
    if (status == VERSHM_OK) /* Even if it did not exist: someone else may have been quicker. */
        code = compare(call, &asked, &found);
    else if (status == VERSHM_SYSTEM && !existed && access(path, F_OK) == 0)
        /* The file is made first, and opened then. */
        code = fail(CODE_SYSTEM, "%s (the store was made)", vershm_last_error());
    else
        code = report_file(status);
    vershm_close(db);
    return code;
}

const struct command create_command = {
    .name = "create",
    .usage = "STORE [--max-size S] [--mode MODE] [OPTION...]",
    .summary = "Make a store",
    .details = "Makes an empty store, which grows as it fills. To evict, it needs --max-size.\n"
               "If the store is there already, this changes nothing, and says which options it\n"
               "lacks. It exits with 5 if those include eviction or order, and otherwise with 0.\n",
    .example = "vershm create /dev/shm/shop --max-size 1G --mode 660\n"
               "vershm create /dev/shm/cache --max-size 64M --evict\n"
               "vershm create /dev/shm/jobs --ordered\n",
    .options =
        (const struct option_spec[]){
            {MAX_SIZE_OPTION},
            {MODE_OPTION},
            {EVICT_OPTION},
            {EVICT_EXPIRING_OPTION},
            {ORDERED_OPTION},
            {0},
        },
    .min_args = 1,
    .max_args = 1,
    .run = run_create,
};
