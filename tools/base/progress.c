#include "base/progress.h"

#include "base/clock.h"
#include "base/interrupt.h"
#include "base/message.h"
#include "base/terminal.h"
#include "base/text.h"

#include <sys/stat.h>
#include <unistd.h>

enum { FIRST_SHOWN_MS = 250, REDRAWN_MS = 100, BAR_COLUMNS = 30 };

struct progress progress_start(const char *activity)
{
    /* The other end of a pipe may be printing on the same terminal. */
    struct stat output;
    bool piped = fstat(STDOUT_FILENO, &output) == 0 && S_ISFIFO(output.st_mode);
    bool visible = !piped && takes_escapes(STDERR_FILENO);
    return (struct progress){visible ? activity : NULL, now_ms() + FIRST_SHOWN_MS, false};
}

void progress_update(struct progress *progress, uint64_t done, uint64_t total)
{
    if (!progress->activity || now_ms() < progress->due_ms)
        return;
    fprintf(stderr, "\r%s ", progress->activity);
    if (total) {
        double share = done < total ? (double)done / (double)total : 1;
        fputc('[', stderr);
        for (int column = 1; column <= BAR_COLUMNS; column++)
            fputc(column <= share * BAR_COLUMNS ? '#' : ' ', stderr);
        fprintf(stderr, "] %3d%%", (int)(share * 100));
    } else {
        fprintf(stderr, "%s record%s", label_count(done).text, plural(done));
    }
    fflush(stderr);
    progress->shown = true;
    progress->due_ms = now_ms() + REDRAWN_MS;
}

void progress_clear(struct progress *progress)
{
    if (!progress->shown)
        return;
    fputs("\r\033[K", stderr);
    fflush(stderr);
    progress->shown = false;
}

static vershm_status observe_progress(uint64_t done, uint64_t total, void *progress)
{
    if (total)
        progress_update(progress, done, total);
    return interrupted() ? VERSHM_CANCELLED : VERSHM_OK;
}

static void observe_problem(const char *sentence, void *progress)
{
    progress_clear(progress);
    say("%s", sentence);
}

vershm_observer progress_observer(struct progress *progress)
{
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.progress = observe_progress;
    observer.problem = observe_problem;
    observer.context = progress;
    return observer;
}

int progress_finish(struct progress *progress, vershm_status status)
{
    progress_clear(progress);
    if (status == VERSHM_CANCELLED)
        return fail(CODE_SYSTEM, "interrupted; nothing was written");
    return report_file(status);
}
