#include "base/message.h"
#include "base/output.h"
#include "base/terminal.h"
#include "base/text.h"
#include "cmdline/arguments.h"
#include "commands/commands.h"

#include <inttypes.h>

static void print_gain(const vershm_stats *before, const vershm_stats *after)
{
    /* Writers may have taken more meanwhile than went back. */
    uint64_t bytes = after->trimmed_bytes > before->trimmed_bytes
                         ? after->trimmed_bytes - before->trimmed_bytes
                         : 0;
    output_follows("the store was trimmed");
    if (on_terminal())
        printf("gave back %s; the store now takes %s\n", label_size(bytes).text,
               label_size(after->file_bytes - after->trimmed_bytes).text);
    else
        printf("%" PRIu64 "\n", bytes);
}

static int run_trim(const struct call *call)
{
    vershm *db = open_writer(call);
    vershm_stats before = VERSHM_STATS_INIT;
    vershm_stats after = VERSHM_STATS_INIT;
    int code = report(vershm_stat(db, 0, &before));
    if (code == CODE_DONE)
        code = report(vershm_trim(db));
    if (code == CODE_DONE) {
        vershm_status status = vershm_stat(db, 0, &after);
        if (status == VERSHM_OK)
            print_gain(&before, &after);
        else
            code = fail(code_of(status), "%s (the store was trimmed)", vershm_last_error());
    }
    vershm_close(db);
    return code;
}

const struct command trim_command = {
    .name = "trim",
    .usage = "STORE",
    .summary = "Give free space back to the system",
    .details = "Packs the records into fewer pages, and gives the memory or disk space of the\n"
               "empty pages back, while others go on working. Prints how much went back: in a\n"
               "pipe, as a number of bytes. The file keeps its length; du shows what it takes.\n",
    .example = "vershm trim /dev/shm/shop\n",
    .min_args = 1,
    .max_args = 1,
    .run = run_trim,
};
