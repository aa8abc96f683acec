/* The freeze-and-kill sweep. A victim runs its program once to have its steps counted. Then, for
 * each step, there is a run in which it meets each of these fates just before that step:
 *
 * - It is killed, and a rival then works on the same keys. A kill between two reads leaves the same
 *   file as one before the next write, so only writes are tried.
 * - It is killed, and nobody comes by whose work might happen to clean up after it.
 * - It is frozen while the rival works, and then goes on.
 * - It is frozen while a backup begins, and goes on when that is partly done.
 *
 * A long effort tries every step, unless there are over 65,000, with a real SIGKILL for each of the
 * first fate (see stage.h). A short one has every step of that fate too. It has about one freeze
 * for each place in the source, or twice as many if those do not cause what the scene is there for,
 * and fewer of the other two. A scene can be sparing, to keep the short effort short. A glance
 * samples everything. */
#ifndef STEPS_SWEEP_H
#define STEPS_SWEEP_H

#include "harness/programs.h"

enum partner_fate {
    PARTNER_LIVES,
    PARTNER_DIES_FIRST, /* Before the victim's first step. */
    PARTNER_DIES_LATER, /* In place of its second turn. */
};

enum role { BY_VICTIM = 1, BY_RIVAL = 2, BY_PARTNER = 4, BY_ALL = 7 };

struct scene {
    program *prepare; /* NULL: prepare_accounts(). */
    bool capped;
    bool ordered;      /* A short effort has the tree's turning points, and few other steps. */
    uint32_t evicts;   /* The option. Needs capped. */
    uint32_t contexts; /* The roles that make their calls on one. */

    program *victim;
    bool cold;       /* Its opening, first write and closing are swept too. */
    bool read_only;  /* Needs cold. */
    uint64_t locks;  /* A bit for each key that it or its partner locks. No other may be held up. */
    uint32_t sights; /* What it must cause when it is left alone. */
    bool focus;      /* Only the call that causes the last of them is swept. */
    bool sparing;    /* A short effort samples its kills too, and has fewer freezes. */
    vershm_status gives; /* If not VERSHM_OK, a call must then give this. */
    program *outcome;    /* May be NULL. Checks what it has then made of the store. */

    /* NULL: churn(). If it yields, each freeze is also tried with the victim going on from there.
     */
    program *rival;
    uint32_t rival_sights; /* What that must cause during some freeze. */
    vershm_status
        thwarted; /* If not VERSHM_OK, a call of the victim's must give this after some. */
    /* The victim goes on after each page of the backup in turn, not just after one drawn by lot;
     * and the rival works just before it does. */
    bool every_page;

    /* May be NULL. It has a turn before the victim begins, and whenever that yields, sleeps or
     * meets its cue. */
    program *partner;
    enum partner_fate partner_fate;
    cue *partner_cue;
    cue *victim_cue;
};

void sweep(const struct scene *chosen);

#define SWEEP(suite, name, ...)              \
    Test(suite, name, .fini = stage_leave)   \
    {                                        \
        sweep(&(struct scene){__VA_ARGS__}); \
    }

#define SWEEP_ORDERED(suite, name, ...) SWEEP(suite, name, .ordered = true, __VA_ARGS__)

#endif
