/* P3 on the release build: a process halted at any machine instruction holds nobody up.
 *
 * The victim runs freely, is interrupted, and is stepped a little further, since interrupts favour
 * slow instructions. While it stands there, the test works on the same records through a handle
 * that does not wait. Then the victim goes on or is killed, and the history of both is checked. */
#include "chaos.h"
#include "mixer.h"

#include <dlfcn.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <sys/ptrace.h>
#include <sys/wait.h>
#include <unistd.h>

enum { OPS_PER_STORE = 60000, OPS_PER_RUN = 400, MAX_RUN_US = 150, MAX_STEPS = 8 };
enum { MAX_STEPS_BESIDE = 20, KILL_ONE_IN = 8, MAX_LIBRARY_SIZE = 4 << 20 };

struct tracer {
    struct mixer mixer;
    pid_t victim;
    _Atomic uint32_t *run_until; /* The victim idles once the history is this long. */
    rng random;
    uint64_t halts; /* These three count what happened inside the library. */
    uint64_t kills;
    uint64_t addresses;
    bool *halted_at;
};

static void be_victim(unsigned stream, void *context)
{
    struct tracer *tracer = context;
    if (ptrace(PTRACE_TRACEME, 0, NULL, NULL) != 0)
        return;
    must_eq(raise(SIGSTOP), 0);
    tracer->mixer.random = rng_new(stream);
    for (;;) {
        if (tracer->mixer.history->length < *tracer->run_until)
            mixer_step(&tracer->mixer);
        else
            sleep_us(MAX_RUN_US);
    }
}

static void start_victim(struct tracer *tracer)
{
    tracer->victim = child_start(be_victim, (unsigned)rng_next(&tracer->random), tracer);
    int status = child_wait(tracer->victim);
    if (status == 0)
        cr_skip_test("this machine forbids ptrace");
    must(WIFSTOPPED(status));
}

static void await_halt(pid_t victim, int signal_number)
{
    int status = child_wait(victim);
    must_say(WIFSTOPPED(status) && WSTOPSIG(status) == signal_number,
             "the victim gave status %#x instead of halting", (unsigned)status);
}

static void run_and_halt(struct tracer *tracer)
{
    *tracer->run_until = tracer->mixer.history->length + OPS_PER_RUN;
    must_eq(ptrace(PTRACE_CONT, tracer->victim, NULL, NULL), 0);
    sleep_us(1 + (int64_t)rng_below(&tracer->random, MAX_RUN_US));
    must_eq(kill(tracer->victim, SIGSTOP), 0);
    await_halt(tracer->victim, SIGSTOP);
}

/* How far into the library the victim stands, or -1. It was forked, so its addresses are ours. */
static ptrdiff_t library_offset(pid_t victim)
{
    struct __ptrace_syscall_info place;
    must_ge(ptrace(PTRACE_GET_SYSCALL_INFO, victim, sizeof place, &place), 0);
    const char *address;
    memcpy(&address, &place.instruction_pointer, sizeof address);
    Dl_info object;
    if (!dladdr(address, &object) || !strstr(object.dli_fname, "libvershm"))
        return -1;
    return address - (const char *)object.dli_fbase;
}

/* Returns whether the victim stands in the library. */
static bool step_on(struct tracer *tracer)
{
    ptrdiff_t offset = library_offset(tracer->victim);
    for (uint64_t steps = rng_below(&tracer->random, MAX_STEPS); steps > 0 && offset >= 0;
         steps--) {
        must_eq(ptrace(PTRACE_SINGLESTEP, tracer->victim, NULL, NULL), 0);
        await_halt(tracer->victim, SIGTRAP);
        offset = library_offset(tracer->victim);
    }
    if (offset < 0)
        return false;
    must(offset < MAX_LIBRARY_SIZE);
    tracer->halts++;
    tracer->addresses += !tracer->halted_at[offset];
    tracer->halted_at[offset] = true;
    return true;
}

static void work_beside(struct tracer *tracer)
{
    struct mixer *mixer = &tracer->mixer;
    if (mixer->mix == MIX_LOCK_FREE && rng_below(&tracer->random, 2))
        mixer_write_hot_records(mixer);
    for (uint64_t steps = rng_below(&tracer->random, MAX_STEPS_BESIDE); steps > 0; steps--)
        mixer_step(mixer);
}

static void halt_once(struct tracer *tracer)
{
    run_and_halt(tracer);
    bool in_library = step_on(tracer);
    if (rng_below(&tracer->random, 4))
        work_beside(tracer);
    if (!in_library || rng_below(&tracer->random, KILL_ONE_IN))
        return;
    child_kill(tracer->victim);
    tracer->kills++;
    mixer_write_hot_records(&tracer->mixer);
    start_victim(tracer);
}

static void halt_often(enum mix mix, enum life life, uint64_t halts)
{
    struct tracer tracer = {
        .run_until = shared_alloc(sizeof *tracer.run_until),
        .random = rng_new(1),
        .halted_at = shared_alloc(MAX_LIBRARY_SIZE * sizeof *tracer.halted_at),
    };
    while (tracer.halts < halts) {
        tracer.mixer = mixer_open(mix, life, OPS_PER_STORE);
        tracer.mixer.random = rng_new(rng_next(&tracer.random));
        start_victim(&tracer);
        while (tracer.halts < halts && !mixer_is_full(&tracer.mixer))
            halt_once(&tracer);
        child_kill(tracer.victim);
        mixer_finish(&tracer.mixer);
    }
    must_ge(tracer.kills, 1);
    printf("# halt: %" PRIu64 " halts at %" PRIu64 " addresses in the library, %" PRIu64
           " of them kills\n",
           tracer.halts, tracer.addresses, tracer.kills);
}

Test(halt, frozen_or_killed_at_any_instruction_holds_nobody_up)
{
    halt_often(MIX_LOCK_FREE, LIFE_LASTING, effort(600, 40000));
}

Test(halt, lock_holder_killed_at_any_instruction_leaves_no_lock)
{
    halt_often(MIX_WITH_LOCKS, LIFE_LASTING, effort(300, 15000));
}

Test(halt, frozen_or_killed_in_expiry_eviction_or_trimming_holds_nobody_up)
{
    halt_often(MIX_LOCK_FREE, LIFE_EVICTED, effort(300, 40000));
}
