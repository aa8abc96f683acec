/* Puppets: forked processes that run the test build only when the test lets them, one at a time,
 * and halt just before an access to shared memory. A halted puppet is a frozen process. One
 * whose program has ended is used again, so what changes from run to run must be in shared memory.
 */
#ifndef STEPS_PUPPET_H
#define STEPS_PUPPET_H

#include "file/format.h"
#include "support.h"

enum { MAX_PUPPETS = 6 };
#define NO_LIMIT UINT64_MAX

struct step {
    enum step_kind kind;
    const char *file;
    int line;
};

/* Whether the step is in this file of src/. */
bool step_is_in(const struct step *step, const char *name);

/* Names the step's place in the source. A few places share a number. */
enum { STEP_SITES = 4096 };
uint32_t step_site(const struct step *step);

enum halt {
    HALT_LIMIT,  /* It has taken as many steps as it may. */
    HALT_CUE,    /* Its cue said so. */
    HALT_YIELD,  /* Its program said so. */
    HALT_ASLEEP, /* The library wants to sleep. */
    HALT_GONE,   /* Its program has ended, or it was killed. */
};

typedef void program(void);

/* Runs in the puppet before each step. True halts it there. */
typedef bool cue(const struct step *next);

struct puppet {
    unsigned index; /* From 1, in the order of starting. */
    pid_t pid;      /* 0: none yet, or killed. */
    int socket;
    program *run;
    enum halt halt;
    struct step next;
    uint64_t steps;      /* Taken so far. */
    uint64_t call_began; /* After so many. */
    uint64_t limit;
    cue *cue;       /* The test may set it whenever the puppet is halted. */
    uint32_t tally; /* For the cue's own use. */
};

/* Forgets all puppets, which must be gone. */
void puppets_reset(void);

/* Ends their processes. */
void puppets_dismiss(void);

/* It does nothing until it is run. */
struct puppet *puppet_start(program *run);

/* Lets it go on until it halts, at the latest when it has taken `limit` steps in all. */
enum halt puppet_run(struct puppet *puppet, uint64_t limit);

/* SIGKILL where it stands, unless it is gone. */
void puppet_kill(struct puppet *puppet);

/* Runs all but `frozen`, which may be NULL, in turns and without cues until they are gone. */
void puppets_finish(const struct puppet *frozen);

/* For programs. In the test's own process, the first gives NULL and the second does nothing. */
struct puppet *puppet_self(void);
void puppet_halt(enum halt why);

#endif
