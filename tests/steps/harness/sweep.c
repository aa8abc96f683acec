#include "harness/sweep.h"

#include "harness/tree.h"

enum { MAX_STEPS = 1 << 21 };

enum fate { SPARED, KILLED, KILLED_ALONE, FROZEN, BACKED_UP };

struct trial {
    enum fate fate;
    uint64_t step;
    uint32_t turns; /* That the rival or the backup has before the victim goes on. 0: all. */
};

/* What the victim does when it is spared. */
static struct rehearsal {
    uint64_t first; /* The steps to sweep. */
    uint64_t end;
    uint32_t sights;
    uint32_t pages_used;
    uint32_t focus; /* The history's clock during the call that completed the scene's sights. */
    struct glance glance;
    struct traced {
        struct step step;
        uint32_t clock;
    } trace[MAX_STEPS];
} * rehearsal;

static const struct scene *scene;
static uint32_t rival_sights;
static bool was_thwarted;

static bool is_fatal(enum fate fate)
{
    return fate == KILLED || fate == KILLED_ALONE;
}

static void open_for(enum role role)
{
    (scene->contexts & role ? do_open_context : do_open)(LOCK_TIMEOUT_MS);
}

static void attach_and_yield(enum role role)
{
    open_for(role);
    do_attach();
    puppet_halt(HALT_YIELD);
}

static void play_victim(void)
{
    if (scene->cold) {
        puppet_halt(HALT_YIELD);
        if (scene->read_only)
            do_open_read_only();
        else
            open_for(BY_VICTIM);
    } else {
        attach_and_yield(BY_VICTIM);
    }
    scene->victim();
    if (scene->cold)
        do_close();
    if (rehearsal->end == NO_LIMIT)
        rehearsal->end = puppet_self()->steps;
    do_close();
}

/* Attached from the start, or it would clean up after the victim before it met what that left. */
static void play_rival(void)
{
    attach_and_yield(BY_RIVAL);
    (scene->rival ? scene->rival : churn)();
    do_close();
}

static void play_idler(void)
{
    attach_and_yield(BY_RIVAL);
    do_close();
}

static void play_backup(void)
{
    attach_and_yield(BY_RIVAL);
    do_backup(stage_control()->frontier);
    do_close();
}

static void play_partner(void)
{
    open_for(BY_PARTNER);
    scene->partner();
    do_close();
}

static bool trace_step(const struct step *next)
{
    uint64_t number = puppet_self()->steps;
    if (number < rehearsal->end) {
        must(number < MAX_STEPS);
        rehearsal->trace[number] = (struct traced){*next, history->clock};
        /* A glance at a large index is slow, and only a write or a partner can change it. */
        if (scene->partner || number == rehearsal->first ||
            rehearsal->trace[number - 1].step.kind != STEP_READ)
            rehearsal->sights |= sights_since(stage_control(), &rehearsal->glance);
        if (!rehearsal->focus && (rehearsal->sights & scene->sights) == scene->sights)
            rehearsal->focus = history->clock;
    }
    return scene->victim_cue && scene->victim_cue(next);
}

struct cast {
    struct puppet *rival;
    struct puppet *victim;
    struct puppet *partner;
    struct puppet *backup;
};

static struct puppet *start_and_attach(program *run)
{
    struct puppet *puppet = puppet_start(run);
    must_eq(puppet_run(puppet, NO_LIMIT), HALT_YIELD);
    return puppet;
}

static struct cast assemble(enum fate fate)
{
    struct cast cast = {0};
    excuses->locked = scene->locks;
    excuses->rival_backup = scene->sights & SAW_BACKUP;
    /* The victim's steps depend on the clients before and after it, so all fates have as many. */
    if (fate == BACKED_UP)
        cast.backup = start_and_attach(play_backup);
    else
        cast.rival = start_and_attach(fate == KILLED_ALONE ? play_idler : play_rival);
    cast.victim = start_and_attach(play_victim);
    if (scene->every_page && fate == BACKED_UP)
        cast.rival = start_and_attach(play_rival);
    else if (scene->every_page)
        start_and_attach(play_idler);
    cast.victim->cue = fate == SPARED ? trace_step : scene->victim_cue;
    if (scene->partner) {
        cast.partner = puppet_start(play_partner);
        cast.partner->cue = scene->partner_cue;
        must_eq(puppet_run(cast.partner, NO_LIMIT), scene->partner_cue ? HALT_CUE : HALT_YIELD);
        if (scene->partner_fate == PARTNER_DIES_FIRST)
            stage_kill(cast.partner);
    }
    return cast;
}

static void bring_victim_to(const struct cast *cast, uint64_t step)
{
    for (enum halt halt;
         (halt = puppet_run(cast->victim, step)) != HALT_LIMIT && halt != HALT_GONE;)
        if (scene->partner_fate == PARTNER_DIES_LATER)
            stage_kill(cast->partner);
        else if (cast->partner)
            puppet_run(cast->partner, NO_LIMIT);
    if (scene->partner_fate == PARTNER_DIES_LATER)
        stage_kill(cast->partner);
}

/* Returns whether the puppet has more to do. */
static bool give_turns(struct puppet *puppet, uint32_t turns)
{
    while (turns && puppet->halt != HALT_GONE)
        turns -= puppet_run(puppet, NO_LIMIT) == HALT_YIELD;
    return puppet->halt != HALT_GONE;
}

/* Returns whether the rival or the backup had more to do when the victim went on. */
static bool meet_fate(const struct cast *cast, const struct trial *trial)
{
    if (is_fatal(trial->fate)) {
        stage_kill(cast->victim);
        stage_must_be_clean();
        excuses->punctual = true;
        return false;
    }
    struct glance glance = glance_at(stage_control());
    struct puppet *other = cast->backup ? cast->backup : cast->rival;
    bool more = trial->turns && give_turns(other, trial->turns);
    if (cast->backup && cast->rival)
        give_turns(cast->rival, UINT32_MAX);
    if (!more)
        puppets_finish(cast->victim);
    rival_sights |= sights_since(stage_control(), &glance);
    stage_must_be_clean();
    if (more)
        puppets_finish(other);
    return more;
}

static bool run_trial(const struct trial *trial)
{
    static const char *const fates[] = {"spared", "killed", "killed alone", "frozen",
                                        "frozen for a backup"};
    const struct step *step = &rehearsal->trace[trial->step].step;
    if (trial->fate == KILLED && stage_effort() == EFFORT_LONG)
        stage_run_next_in_full();
    stage_begin("the victim %s before step %" PRIu64 " at %s:%d, for %u turns", fates[trial->fate],
                trial->step, step->file, step->line, trial->turns);
    struct cast cast = assemble(trial->fate);
    bring_victim_to(&cast, trial->step);
    must_say(cast.victim->halt == HALT_LIMIT && cast.victim->next.line == step->line,
             "the victim did not repeat its rehearsal");
    bool more = meet_fate(&cast, trial);
    puppets_finish(NULL);
    was_thwarted |=
        trial->fate == FROZEN && history_has(scene->thwarted, bit_of(cast.victim->index));
    stage_end();
    return more;
}

static void narrow_to_focus(void)
{
    while (rehearsal->trace[rehearsal->first].clock < rehearsal->focus)
        rehearsal->first++;
    while (rehearsal->trace[rehearsal->end - 1].clock > rehearsal->focus)
        rehearsal->end--;
}

static void rehearse(void)
{
    rehearsal = shared_alloc(sizeof *rehearsal);
    stage_begin("the rehearsal");
    struct cast cast = assemble(SPARED);
    rehearsal->first = cast.victim->steps;
    rehearsal->end = NO_LIMIT;
    rehearsal->glance = glance_at(stage_control());
    bring_victim_to(&cast, NO_LIMIT);
    rehearsal->pages_used = (uint32_t)stage_control()->frontier - FIRST_COMMON_PAGE;
    must_have_seen(rehearsal->sights, scene->sights);
    if (scene->outcome)
        scene->outcome();
    must_say(history_has(scene->gives, UINT64_MAX), "no call gave \"%s\"",
             vershm_strerror(scene->gives));
    puppets_finish(NULL);
    stage_end();
    if (scene->focus)
        narrow_to_focus();
    must(rehearsal->first < rehearsal->end);
}

/* How many runs each place in the source gets for a fate, and the share of those that is kept. */
struct ration {
    uint32_t per_site;
    uint32_t one_in;
};

static struct ration ration_for(enum fate fate)
{
    enum { STEPS_TO_TRY_ALL = 1 << 16, LONG_SAMPLE = 32 };
    if (stage_effort() == EFFORT_LONG)
        return (struct ration){
            rehearsal->end - rehearsal->first < STEPS_TO_TRY_ALL ? MAX_STEPS : LONG_SAMPLE, 1};
    if (stage_effort() == EFFORT_GLANCE)
        return (struct ration){1, 16};
    if (fate == BACKED_UP)
        return (struct ration){1, scene->every_page ? 1 : 4};
    if (fate == KILLED_ALONE)
        return (struct ration){1, 4};
    if (scene->sparing || scene->ordered)
        return (struct ration){1, 1};
    return (struct ration){fate == KILLED ? MAX_STEPS : 2, 1};
}

/* Most steps in an ordered store are the same as in any other. So short of a long effort, few are
 * tried but the tree's own. */
static bool is_thinned_out(rng *random)
{
    enum { SHORT_ONE_IN = 10, GLANCE_ONE_IN = 8 };
    return scene->ordered && stage_effort() != EFFORT_LONG &&
           rng_below(random, stage_effort() == EFFORT_SHORT ? SHORT_ONE_IN : GLANCE_ONE_IN);
}

static bool is_always_tried(enum fate fate, uint64_t step)
{
    const struct traced *traced = &rehearsal->trace[step];
    return scene->ordered && stage_effort() == EFFORT_SHORT && (fate == KILLED || fate == FROZEN) &&
           (step == rehearsal->first || is_turning_point(&traced[-1].step, &traced->step));
}

/* Returns the number of runs. */
static uint32_t try_step(enum fate fate, uint64_t step, rng *random)
{
    if (fate == BACKED_UP && !scene->every_page) {
        run_trial(&(struct trial){fate, step,
                                  1 + (uint32_t)rng_below(random, rehearsal->pages_used + 1)});
        return 1;
    }
    struct trial trial = {fate, step, fate == BACKED_UP || scene->rival};
    while (run_trial(&trial))
        trial.turns++;
    return trial.turns ? trial.turns : 1;
}

static uint32_t try_steps(enum fate fate, struct ration ration)
{
    uint32_t repeats[STEP_SITES] = {0};
    for (uint64_t step = rehearsal->first; step < rehearsal->end; step++)
        repeats[step_site(&rehearsal->trace[step].step)]++;
    rng random = rng_new(fate);
    uint32_t runs = 0;
    for (uint64_t step = rehearsal->first; step < rehearsal->end; step++) {
        const struct step *next = &rehearsal->trace[step].step;
        if ((!is_fatal(fate) || next->kind != STEP_READ) &&
            (is_always_tried(fate, step) ||
             (rng_below(&random, repeats[step_site(next)]) < ration.per_site &&
              rng_below(&random, ration.one_in) == 0 && !is_thinned_out(&random))))
            runs += try_step(fate, step, &random);
    }
    return runs;
}

static uint32_t try_freezes(void)
{
    uint32_t wanted = scene->rival ? scene->rival_sights : SAW_WRAP | SAW_SPLIT;
    struct ration ration = ration_for(FROZEN);
    uint32_t runs = 0;
    if (stage_effort() == EFFORT_SHORT) {
        runs = try_steps(FROZEN, (struct ration){ration.per_site, 2 * ration.one_in});
        if (runs && (rival_sights & wanted) == wanted &&
            (was_thwarted || scene->thwarted == VERSHM_OK))
            return runs;
    }
    runs += try_steps(FROZEN, ration);
    if (runs && stage_effort() != EFFORT_GLANCE) {
        must_have_seen(rival_sights, wanted);
        must_say(was_thwarted || scene->thwarted == VERSHM_OK, "no freeze led to \"%s\"",
                 vershm_strerror(scene->thwarted));
    }
    return runs;
}

static bool is_drawn_for_a_glance(void)
{
    enum { ONE_IN = 3 };
    rng random = rng_new(step_site(&(struct step){.file = criterion_current_test->name}));
    return rng_below(&random, ONE_IN) == 0;
}

void sweep(const struct scene *chosen)
{
    scene = chosen;
    if (scene->ordered && stage_effort() == EFFORT_GLANCE && !is_drawn_for_a_glance())
        cr_skip_test("a glance has only some of the scenes in an ordered store");
    stage_prepare(scene->prepare ? scene->prepare : prepare_accounts, scene->capped,
                  scene->evicts | (scene->ordered ? VERSHM_ORDERED : 0));
    rehearse();
    uint32_t kills = try_steps(KILLED, ration_for(KILLED));
    kills += try_steps(KILLED_ALONE, ration_for(KILLED_ALONE));
    uint32_t freezes = try_freezes();
    uint32_t backups = try_steps(BACKED_UP, ration_for(BACKED_UP));
    cr_log_info("%s: %" PRIu64 " steps, %u kills, %u freezes, %u backups",
                criterion_current_test->name, rehearsal->end - rehearsal->first, kills, freezes,
                backups);
}
