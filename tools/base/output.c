#include "base/output.h"

#include "base/message.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static int first_error;
static const char *change_made;

static void do_nothing(int signal_number)
{
    (void)signal_number;
}

/* Makes the write fail instead. A handler, unlike SIG_IGN, is not inherited across exec. */
static void survive(int signal_number)
{
    struct sigaction action;
    if (sigaction(signal_number, NULL, &action) != 0 || action.sa_handler == SIG_IGN)
        return;
    action = (struct sigaction){.sa_handler = do_nothing, .sa_flags = SA_RESTART};
    sigaction(signal_number, &action, NULL);
}

/* Started with a standard stream closed, we would open the store in its place and print into it.
 * The stand-in can be neither read nor written, even when it is opened again as /dev/stdin, and is
 * there in a chroot too. */
static void occupy_closed_streams(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
        if (fcntl(fd, F_GETFD) < 0 && open("/", O_PATH | O_CLOEXEC) != fd)
            exit(CODE_SYSTEM);
    }
}

void output_start(void)
{
    occupy_closed_streams();
    survive(SIGPIPE);
    survive(SIGXFSZ);
    /* One write a message, so that those of concurrent commands do not interleave. */
    static char message_buffer[BUFSIZ];
    setvbuf(stderr, message_buffer, _IOLBF, sizeof message_buffer);
}

bool output_failed(void)
{
    if (!first_error && ferror(stdout))
        first_error = errno ? errno : EIO;
    return first_error != 0;
}

void output_follows(const char *change)
{
    change_made = change;
}

int output_finish(int code)
{
    if (!output_failed())
        fflush(stdout);
    if (!output_failed() || first_error == EPIPE)
        return code;
    if (change_made)
        say("cannot write to standard output: %s (%s)", strerror(first_error), change_made);
    else
        say("cannot write to standard output: %s", strerror(first_error));
    return code == CODE_DONE ? CODE_SYSTEM : code;
}
