#include "harness/puppet.h"

#include <sys/socket.h>
#include <unistd.h>

/* Far more than any call here needs. */
enum { STUCK_AFTER_STEPS = 4000000 };

static struct puppet *puppets;
static unsigned puppet_count;
static struct puppet *self;
static int own_socket;

bool step_is_in(const struct step *step, const char *name)
{
    return strcmp(basename(step->file), name) == 0;
}

uint32_t step_site(const struct step *step)
{
    uint32_t site = (uint32_t)step->line;
    for (const char *letter = basename(step->file); *letter; letter++)
        site = site * 31 + (uint8_t)*letter;
    return site % STEP_SITES;
}

/* Both are false if the other side has ended. */
static bool give_turn(int socket)
{
    return send(socket, "", 1, MSG_NOSIGNAL) == 1;
}

static bool await_turn(int socket)
{
    char token;
    return read(socket, &token, 1) == 1;
}

struct puppet *puppet_self(void)
{
    return self;
}

void puppet_halt(enum halt why)
{
    if (!self)
        return;
    self->halt = why;
    if (!give_turn(own_socket) || !await_turn(own_socket))
        child_exit();
}

static void before_step(enum step_kind kind, const char *file, int line)
{
    self->next = (struct step){kind, file, line};
    if (self->cue && self->cue(&self->next))
        puppet_halt(HALT_CUE);
    while (self->steps >= self->limit)
        puppet_halt(HALT_LIMIT);
    must_say(++self->steps - self->call_began < STUCK_AFTER_STEPS,
             "puppet %u is stuck, now at %s:%d", self->index, file, line);
}

void puppets_reset(void)
{
    if (!puppets)
        puppets = shared_alloc(MAX_PUPPETS * sizeof *puppets);
    for (; puppet_count; puppet_count--)
        must_eq(puppets[puppet_count - 1].halt, HALT_GONE);
}

static void end_process(struct puppet *puppet)
{
    child_kill(puppet->pid);
    close(puppet->socket);
    puppet->pid = 0;
}

void puppets_dismiss(void)
{
    for (unsigned i = 0; i < MAX_PUPPETS; i++)
        if (puppets[i].pid)
            end_process(&puppets[i]);
}

static void fork_for(struct puppet *puppet)
{
    int sockets[2];
    must_eq(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets), 0);
    pid_t pid = child_fork();
    if (pid == 0) {
        close(sockets[0]);
        self = puppet;
        own_socket = sockets[1];
        vershm_test_step = before_step;
        if (!await_turn(own_socket))
            child_exit();
        for (;; puppet_halt(HALT_GONE))
            self->run();
    }
    puppet->pid = pid;
    puppet->socket = sockets[0];
    close(sockets[1]);
}

struct puppet *puppet_start(program *run)
{
    must(puppet_count < MAX_PUPPETS);
    struct puppet *puppet = &puppets[puppet_count++];
    *puppet = (struct puppet){puppet_count, puppet->pid, puppet->socket, .run = run};
    if (!puppet->pid)
        fork_for(puppet);
    return puppet;
}

enum halt puppet_run(struct puppet *puppet, uint64_t limit)
{
    puppet->limit = limit;
    if (puppet->halt != HALT_GONE && !(give_turn(puppet->socket) && await_turn(puppet->socket)))
        fail("puppet %u ended with wait status %#x, after a step at %s:%d", puppet->index,
             (unsigned)child_wait(puppet->pid), puppet->next.file, puppet->next.line);
    return puppet->halt;
}

void puppet_kill(struct puppet *puppet)
{
    if (puppet->halt == HALT_GONE)
        return;
    end_process(puppet);
    puppet->halt = HALT_GONE;
}

void puppets_finish(const struct puppet *frozen)
{
    for (bool busy = true; busy;) {
        busy = false;
        for (struct puppet *puppet = puppets; puppet != puppets + puppet_count; puppet++) {
            if (puppet == frozen)
                continue;
            puppet->cue = NULL;
            busy |= puppet_run(puppet, NO_LIMIT) != HALT_GONE;
        }
    }
}
