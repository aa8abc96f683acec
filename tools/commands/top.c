#include "base/clock.h"
#include "base/interrupt.h"
#include "base/message.h"
#include "base/shortage.h"
#include "base/terminal.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "views/screen.h"

#include <unistd.h>

enum { DEFAULT_INTERVAL_MS = 1000, LEAST_INTERVAL_MS = 50 };

/* A signal that comes just before a sleep is noticed after it, so none is longer than this. */
enum { LONGEST_SLEEP_MS = 1000 };

static vershm_status watch(vershm *db, const char *path, int32_t interval_ms)
{
    struct activity activity = {0};
    vershm_status status = VERSHM_OK;
    int64_t due_ms = 0;
    while (!interrupted()) {
        if (now_ms() >= due_ms) {
            status = activity_sample(&activity, db);
            if (status != VERSHM_OK)
                break;
            due_ms = now_ms() + interval_ms;
        }
        screen_draw(path, &activity);
        int64_t left_ms = due_ms - now_ms();
        if (!screen_wait(left_ms < 0                  ? 0
                         : left_ms > LONGEST_SLEEP_MS ? LONGEST_SLEEP_MS
                                                      : (int)left_ms))
            break;
    }
    activity_free(&activity);
    return status;
}

static int show(vershm *db, const char *path, int32_t interval_ms)
{
    if (!on_terminal() || !isatty(STDIN_FILENO))
        return fail(CODE_USAGE,
                    "top needs a terminal; in a script, use 'vershm stat' and 'vershm locks'");
    interrupt_defer();
    if (!screen_open())
        return fail(CODE_USAGE, "top cannot draw on this type of terminal; check TERM");
    before_shortage_exit(screen_close);
    vershm_status status = watch(db, path, interval_ms);
    before_shortage_exit(NULL);
    screen_close();
    return report(status);
}

static int run_top(const struct call *call)
{
    int32_t interval_ms = option_duration_ms(call, "interval", DEFAULT_INTERVAL_MS);
    if (interval_ms < LEAST_INTERVAL_MS)
        usage_error(call->command, "--interval must be at least %dms", LEAST_INTERVAL_MS);
    vershm *db = open_reader(call);
    int code = show(db, call->args[0], interval_ms);
    vershm_close(db);
    return code;
}

const struct command top_command = {
    .name = "top",
    .usage = "STORE [--interval D]",
    .summary = "Watch rates, contended keys, clients and locks",
    .details = "Shows a live store on the terminal: rates with their history, the most contended\n"
               "keys, the clients, and who waits for whom. It writes nothing. Press q to quit.\n",
    .example = "vershm top /dev/shm/shop --interval 200ms\n",
    .options =
        (const struct option_spec[]){
            {.name = "interval", .value = "D", .help = "Time between samples (default: 1s)"}, {0}},
    .min_args = 1,
    .max_args = 1,
    .run = run_top,
};
