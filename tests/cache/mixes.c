/* The bounds on space and on work, under seeded mixes of sizes, deletes, expiry and frozen
 * processes. A run is a series of phases, each with its own sizes, lifetimes, choice of what to
 * delete, and amount of data to hold. Every other run has an ordered store. Each test prints the
 * worst that it has seen.
 *
 * Live data is the keys and values of the records that exist, plus RECORD_BYTES for each. */
#include "harness/cache.h"
#include "harness/fixtures.h"

#include <stdio.h>
#include <stdlib.h>

/* The bounds */
enum {
    RECORD_BYTES = 64,
    FILE_PERCENT = 300,    /* The file is at most this much of the peak of live data... */
    FILE_EXTRA = 6 * MIB,  /* ...plus this. */
    ACCEPTED_PERCENT = 50, /* No write is refused that leaves live data below this of the cap. */
    AUDITS_A_UNIT = 192,   /* A call makes at most so many audits... */
    UNIT_BYTES = 64 * KIB, /* ...and as many again for each so many bytes of its value. */
};

enum { LARGEST = 200000, BANDS = 3, RIVALS = 3 };
enum { CAP = 32 * MIB, PEAK = 16 * MIB };
enum { PHASES = SANITIZED ? 4 : 12, MOST_WRITES_A_PHASE = SCALED(200000) };
enum { TICK_BYTES = 64 * KIB, LONGEST_TTL_MS = 512, TICKS_A_FREEZE = 16 };
enum { RING = 1 << 20 };

enum victim { VICTIM_RANDOM, VICTIM_OLDEST, VICTIM_NEWEST, VICTIMS };

struct phase {
    size_t least[BANDS], most[BANDS];
    uint64_t bands;
    uint64_t expiring_percent, rewrite_percent;
    int64_t ttl_ms; /* 0: each its own. */
    enum victim victim;
    uint64_t target_bytes;
};

/* Another process, which writes the same mix and is frozen nearly all the time. */
struct rival {
    pid_t pid;
    _Atomic uint32_t turn;
    _Atomic uint64_t live_bytes;
};

struct record {
    uint64_t number;
    size_t size;
    int64_t expires_at_ms;
};

struct worst {
    uint64_t file_percent, refused_percent, audits_a_unit;
};

/* In shared memory. */
struct run {
    vershm *db;
    bool capped;
    rng random;
    struct phase phase;
    struct rival rivals[RIVALS];
    struct record ring[RING]; /* Roughly from oldest to newest. Some have expired. */
    uint64_t oldest, end, next_number;
    uint64_t live_bytes, peak_bytes, written_bytes;
    uint64_t expiring_bytes[LONGEST_TTL_MS + 1]; /* By deadline, modulo its length. */
    struct worst worst;
};

static bool ordered; /* Then each key counts twice. */

static uint64_t weight(size_t size)
{
    return sizeof(uint64_t) * (ordered ? 2 : 1) + size + RECORD_BYTES;
}

static size_t draw_size(const struct phase *phase, rng *random)
{
    uint64_t band = rng_below(random, phase->bands);
    return phase->least[band] + rng_below(random, phase->most[band] - phase->least[band] + 1);
}

static struct phase draw_phase(rng *random, uint64_t peak_bytes)
{
    struct phase phase = {.bands = 1 + rng_below(random, BANDS)};
    for (uint64_t band = 0; band < phase.bands; band++) {
        phase.most[band] = random_size(random, LARGEST);
        phase.least[band] = phase.most[band] * rng_below(random, 3) / 2;
    }
    phase.expiring_percent = 50 * rng_below(random, 3);
    phase.rewrite_percent = 25 * rng_below(random, 3);
    phase.ttl_ms = rng_below(random, 2) ? 0 : 1 + (int64_t)rng_below(random, LONGEST_TTL_MS);
    phase.victim = (enum victim)rng_below(random, VICTIMS);
    phase.target_bytes = rng_below(random, 2) ? peak_bytes : peak_bytes >> rng_below(random, 5);
    return phase;
}

/* Rivals */

static void be_rival(unsigned index, void *context)
{
    enum { LONGEST_TURN_NS = 300000 };
    struct run *run = context;
    struct rival *self = &run->rivals[index];
    rng random = rng_new(rng_next(&(rng){run->random.state + index}));
    uint64_t held[2] = {0, 0};
    uint32_t turn = 0;
    struct phase phase = run->phase; /* The original changes while this process is frozen. */
    for (uint64_t n = (uint64_t)(index + 1) << 48;; n++) {
        if (turn != self->turn) {
            turn = self->turn;
            phase = run->phase;
            freeze_self_after(1 + (int64_t)rng_below(&random, LONGEST_TURN_NS));
        }
        if (held[n % 2])
            delete_range(run->db, n - 2, n - 1);
        self->live_bytes = held[1 - n % 2];
        size_t size = draw_size(&phase, &random);
        vershm_status status = put_blank(run->db, n, size, VERSHM_NO_EXPIRY);
        must_give(status, status == VERSHM_FULL && run->capped ? VERSHM_FULL : VERSHM_OK);
        held[n % 2] = status == VERSHM_OK ? weight(size) : 0;
        self->live_bytes = held[0] + held[1];
    }
}

/* Returns once it is frozen again, so that no audit of its own is counted as the test's. */
static void give_turn(struct run *run, unsigned index)
{
    struct rival *rival = &run->rivals[index];
    rival->turn++;
    if (rival->pid)
        child_thaw(rival->pid);
    else
        rival->pid = child_start(be_rival, index, run);
    child_await_frozen(rival->pid);
}

/* The model */

static uint64_t all_live_bytes(const struct run *run)
{
    uint64_t bytes = run->live_bytes;
    for (unsigned i = 0; i < RIVALS; i++)
        bytes += run->rivals[i].live_bytes;
    return bytes;
}

static uint64_t *expiring_at(struct run *run, int64_t time_ms)
{
    return &run->expiring_bytes[(uint64_t)time_ms % COUNT_OF(run->expiring_bytes)];
}

static bool is_live(const struct record *record)
{
    return record->expires_at_ms > wall_clock_ms();
}

static void remember(struct run *run, struct record record)
{
    must_le(run->end - run->oldest, RING - 1);
    run->ring[run->end++ % RING] = record;
    run->live_bytes += weight(record.size);
    if (record.expires_at_ms != VERSHM_NO_EXPIRY)
        *expiring_at(run, record.expires_at_ms) += weight(record.size);
    if (all_live_bytes(run) > run->peak_bytes)
        run->peak_bytes = all_live_bytes(run);
}

static struct record *choose_victim(struct run *run)
{
    uint64_t count = run->end - run->oldest;
    uint64_t place = run->phase.victim == VICTIM_OLDEST   ? 0
                     : run->phase.victim == VICTIM_NEWEST ? count - 1
                                                          : rng_below(&run->random, count);
    return &run->ring[(run->oldest + place) % RING];
}

static void forget(struct run *run, struct record *record)
{
    if (is_live(record)) {
        run->live_bytes -= weight(record->size);
        if (record->expires_at_ms != VERSHM_NO_EXPIRY)
            *expiring_at(run, record->expires_at_ms) -= weight(record->size);
    }
    if (record == &run->ring[(run->end - 1) % RING])
        run->end--;
    else
        *record = run->ring[run->oldest++ % RING];
}

/* So that no delete does the store's work of finding them. */
static void forget_expired(struct run *run)
{
    uint64_t kept = run->oldest;
    for (uint64_t i = run->oldest; i < run->end; i++)
        if (is_live(&run->ring[i % RING]))
            run->ring[kept++ % RING] = run->ring[i % RING];
    run->end = kept;
}

/* Measuring */

static void note_work(struct run *run, uint64_t audits_before, size_t size)
{
    uint64_t units = 1 + size / UNIT_BYTES;
    uint64_t audits = (store_audits() - audits_before + units - 1) / units;
    if (audits > run->worst.audits_a_unit)
        run->worst.audits_a_unit = audits;
}

static void note_refusal(struct run *run, size_t size)
{
    must(run->capped);
    uint64_t percent = (all_live_bytes(run) + weight(size)) * 100 / CAP;
    if (percent < run->worst.refused_percent)
        run->worst.refused_percent = percent;
}

static void note_file_size(struct run *run)
{
    uint64_t bytes = file_size(store_path());
    uint64_t percent = bytes > FILE_EXTRA ? (bytes - FILE_EXTRA) * 100 / run->peak_bytes + 1 : 0;
    if (percent > run->worst.file_percent)
        run->worst.file_percent = percent;
}

/* The load */

static void delete_one(struct run *run)
{
    struct record *record = choose_victim(run);
    uint64_t audits = store_audits();
    if (is_live(record))
        delete_range(run->db, record->number, record->number + 1);
    note_work(run, audits, record->size);
    forget(run, record);
}

static void shrink_to(struct run *run, uint64_t bytes)
{
    while (run->live_bytes > bytes)
        delete_one(run);
}

static void tick(struct run *run)
{
    int64_t time_ms = wall_clock_advance(1);
    run->live_bytes -= *expiring_at(run, time_ms);
    *expiring_at(run, time_ms) = 0;
    if (time_ms % TICKS_A_FREEZE == 0)
        give_turn(run, (unsigned)rng_below(&run->random, RIVALS));
    note_file_size(run);
}

static int64_t draw_ttl_ms(struct run *run)
{
    if (rng_below(&run->random, 100) >= run->phase.expiring_percent)
        return VERSHM_NO_EXPIRY;
    return run->phase.ttl_ms ? run->phase.ttl_ms
                             : 1 + (int64_t)rng_below(&run->random, LONGEST_TTL_MS);
}

static void write_one(struct run *run)
{
    bool rewrite = run->live_bytes && rng_below(&run->random, 100) < run->phase.rewrite_percent;
    struct record *old = rewrite ? choose_victim(run) : NULL;
    uint64_t number = old ? old->number : run->next_number++;
    size_t size = draw_size(&run->phase, &run->random);
    int64_t ttl_ms = draw_ttl_ms(run);

    uint64_t audits = store_audits();
    vershm_status status = put_blank(run->db, number, size, ttl_ms);
    note_work(run, audits, size);
    if (status == VERSHM_FULL) {
        note_refusal(run, size);
        shrink_to(run, run->live_bytes - run->live_bytes / (2 + rng_below(&run->random, 30)));
        return;
    }
    must_ok(status);
    if (old)
        forget(run, old);
    remember(run, (struct record){number, size,
                                  ttl_ms == VERSHM_NO_EXPIRY ? ttl_ms : wall_clock_ms() + ttl_ms});
    uint64_t ticks = run->written_bytes / TICK_BYTES;
    run->written_bytes += weight(size);
    for (; ticks < run->written_bytes / TICK_BYTES; ticks++)
        tick(run);
}

static void run_phase(struct run *run)
{
    uint64_t peak_bytes = run->capped ? CAP : PEAK;
    run->phase = draw_phase(&run->random, peak_bytes);
    forget_expired(run);
    uint64_t end_bytes = run->written_bytes + peak_bytes / 2 * (1 + rng_below(&run->random, 4));
    for (int i = 0; i < MOST_WRITES_A_PHASE && run->written_bytes < end_bytes; i++) {
        shrink_to(run, run->phase.target_bytes);
        write_one(run);
    }
}

struct task {
    bool capped;
    struct worst worst;
};

/* In a child, so that each run has a store and memory of its own. */
static void run_once(unsigned index, void *context)
{
    struct task *task = context;
    struct run *run = shared_alloc(sizeof *run);
    ordered = (index + test_seed()) % 2;
    run->db = store_open_with(ordered ? VERSHM_ORDERED : 0, task->capped ? CAP : 0);
    run->capped = task->capped;
    run->random = rng_new(2 * index + task->capped);
    run->worst.refused_percent = 100;
    for (int i = 0; i < PHASES; i++)
        run_phase(run);
    note_file_size(run);
    forget_expired(run);
    must_eq(count_range(run->db, 0, run->next_number), run->end - run->oldest);
    for (unsigned i = 0; i < RIVALS; i++)
        if (run->rivals[i].pid)
            child_kill(run->rivals[i].pid);
    store_finish(run->db);
    must_eq(remove(store_path()), 0);
    task->worst = run->worst;
}

static void must_keep_bounds(bool capped)
{
    enum { SOAK_RUNS = 300, SOAK_LIMIT_S = 3000 };
    unsigned runs = getenv("VERSHM_SOAK") ? SOAK_RUNS : SANITIZED ? 1 : 2;
    if (runs == SOAK_RUNS)
        test_time_limit(SOAK_LIMIT_S);
    struct task *task = shared_alloc(sizeof *task);
    task->capped = capped;
    for (unsigned i = 0; i < runs; i++) {
        child_join(child_start(run_once, i, task));
        const struct worst *worst = &task->worst;
        fprintf(stderr, "# run %u: %s %" PRIu64 "%%, %" PRIu64 " audits a call and 64 KiB\n", i,
                capped ? "refused at" : "file at",
                capped ? worst->refused_percent : worst->file_percent, worst->audits_a_unit);
        must_le(worst->file_percent, FILE_PERCENT);
        must_ge(worst->refused_percent, ACCEPTED_PERCENT);
        must_le(worst->audits_a_unit, AUDITS_A_UNIT);
    }
}

TestSuite(mixes, .init = stop_clock);

Test(mixes, file_stays_within_a_factor_of_the_peak_of_live_data)
{
    must_keep_bounds(false);
}

Test(mixes, capped_store_refuses_no_write_while_it_has_room)
{
    must_keep_bounds(true);
}
