#include "engines/server.h"

#include "basics.h"

#include <signal.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#define START_PAUSE_NS NS_PER_MS
#define START_ATTEMPTS 30000

struct sockaddr_un server_address(const struct site *site)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    format_text(address.sun_path, sizeof address.sun_path, "%s/socket", site->directory);
    return address;
}

static bool answers(const struct sockaddr_un *address)
{
    int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (probe < 0)
        die_errno("cannot make a socket");
    bool connected = connect(probe, (const struct sockaddr *)address, sizeof *address) == 0;
    close(probe);
    return connected;
}

pid_t server_start(const struct site *site, const char *const *command)
{
    struct sockaddr_un address = server_address(site);
    pid_t pid = fork_bound();
    if (pid == 0) {
        execvp(command[0], (char *const *)command);
        die_errno("cannot run %s", command[0]);
    }
    for (unsigned attempt = 1; !answers(&address); attempt++) {
        if (attempt == START_ATTEMPTS || waitpid(pid, NULL, WNOHANG) != 0)
            die("%s does not answer at %s", command[0], address.sun_path);
        sleep_ns(START_PAUSE_NS);
    }
    return pid;
}

void server_stop(pid_t pid)
{
    if (pid == 0)
        return;
    kill(pid, SIGKILL); /* It has nothing to save. */
    waitpid(pid, NULL, 0);
}

const char *server_version(const char *command, const char *label, char *text, size_t capacity)
{
    FILE *output = popen(command, "r");
    if (!output)
        return NULL;
    char line[256];
    const char *word = fgets(line, sizeof line, output) ? strstr(line, label) : NULL;
    pclose(output);
    if (!word)
        return NULL;
    word += strlen(label);
    format_text(text, capacity, "%.*s", (int)strcspn(word, " \n"), word);
    return text;
}
