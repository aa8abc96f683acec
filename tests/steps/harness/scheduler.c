#include "harness/scheduler.h"

#include <stdlib.h>

enum { MAX_CLIENTS = 3, MAX_HOT_KEYS = 4, HOT_KEYS_MASK = (1 << MAX_HOT_KEYS) - 1 };
enum { FRESH_KEYS = FIRST_BALLAST_KEY - FIRST_RIVAL_KEY };

static struct plan {
    uint64_t number;
    uint32_t clients;
    bool has_reader; /* One of them has a read-only handle. */
    uint32_t hot_keys;
    uint32_t calls;
    uint32_t length;
    uint32_t sizes; /* A bit for each of those in any_size(). */
    bool locks;
    bool contexts;
    bool free_form; /* A transaction's calls come in any order, and not as lock, read, write. */
    int32_t timeout_ms;
    bool by_priority;
    uint32_t period; /* Of switches, in steps. */
    uint32_t kill_after;
    const struct theme *theme;
} * plan;

static struct dice {
    rng switches;
    uint32_t visits[STEP_SITES];
} * dice;

static rng own; /* For a client's program. */

static uint32_t below(uint64_t bound)
{
    return (uint32_t)rng_below(&own, bound);
}

static uint32_t any_bit(uint32_t bits)
{
    for (uint32_t skips = below((uint64_t)__builtin_popcount(bits)); skips; skips--)
        bits &= bits - 1;
    return lowest_bit(bits);
}

static size_t any_size(void)
{
    const size_t sizes[] = {value_size, BIG, MEDIUM, CHUNKED};
    return sizes[any_bit(plan->sizes)];
}

static uint16_t any_ttl(void)
{
    const uint16_t ttls[] = {1, 1, 1, 2, KEEP, FOREVER};
    return plan->calls & 1 << CALL_TICK ? ttls[below(COUNT_OF(ttls))] : FOREVER;
}

/* The history cannot follow a transaction that uses a key again after its own put has expired. */
static void put_in_transaction(uint32_t key)
{
    size_t size = any_size();
    uint16_t ttl = any_ttl();
    txn_put_for(key, size, plan->free_form && ttl != FOREVER ? KEEP : ttl);
}

static int32_t any_timeout(void)
{
    return below(4) ? plan->timeout_ms : VERSHM_NOWAIT;
}

static vershm_lock_mode any_mode(void)
{
    if (!plan->locks)
        return VERSHM_OPTIMISTIC + below(2);
    return below(4) ? VERSHM_PESSIMISTIC_READ + below(2) : VERSHM_OPTIMISTIC + below(5);
}

static void use_in_transaction(uint32_t key)
{
    if (plan->locks ? below(3) : !below(8))
        txn_lock(key, any_mode(), any_timeout());
    if (below(4))
        txn_get(key);
    if (plan->locks && !below(4))
        txn_lock(key, any_mode(), any_timeout());
    uint32_t write = below(6);
    if (write < 3)
        put_in_transaction(key);
    else if (write == 3)
        txn_delete(key);
}

static void lock_any_of_some(void)
{
    uint32_t first = below(plan->hot_keys);
    txn_lock_any(first, 1 + below(plan->hot_keys - first), any_mode());
}

static uint64_t any_version(uint32_t key)
{
    return below(4) ? do_get(key) : below(2);
}

static void call_in_transaction(uint32_t key)
{
    enum { GET, PROBE, PUT, PUT_EXPECTING, DELETE_EXPECTING, LOCK, LOCK_ANY, DELETE, LOTS = 10 };
    switch (below(LOTS)) {
    case GET:
        txn_get(key);
        break;
    case PROBE:
        txn_probe(key);
        break;
    case PUT:
        put_in_transaction(key);
        if (below(2))
            txn_get(key);
        break;
    case PUT_EXPECTING: {
        uint64_t expected = any_version(key);
        txn_put_expecting(key, any_size(), expected);
        break;
    }
    case DELETE_EXPECTING:
        txn_delete_expecting(key, any_version(key));
        break;
    case LOCK:
        txn_lock(key, any_mode(), any_timeout());
        break;
    case LOCK_ANY:
        lock_any_of_some();
        break;
    default:
        txn_delete(key);
    }
}

static void lock_read_and_write(void)
{
    uint32_t opening = plan->locks ? below(8) : UINT32_MAX;
    if (opening == 0)
        txn_lock_all(plan->hot_keys, any_mode(), any_timeout());
    else if (opening == 1)
        lock_any_of_some();
    else if (opening == 2)
        txn_lock_name(ALICE, VERSHM_PESSIMISTIC_READ + below(2), any_timeout());
    uint32_t unused = (1U << plan->hot_keys) - 1;
    for (uint32_t left = 1 + below(3); left && unused; left--) {
        uint32_t key = any_bit(unused);
        unused &= ~(1U << key);
        use_in_transaction(key);
    }
}

static void call_freely(void)
{
    uint32_t key = below(plan->hot_keys);
    for (uint32_t left = 1 + below(5); left; left--) {
        call_in_transaction(key);
        /* Few of a client's steps lie between a result and the commit. */
        if (below(2))
            puppet_halt(HALT_YIELD);
        if (below(2))
            key = below(plan->hot_keys);
    }
}

static void run_transaction(void)
{
    program *calls = plan->free_form ? call_freely : lock_read_and_write;
    if (below(8) == 0) {
        txn_refuse_after(calls);
        return;
    }
    txn_begin();
    calls();
    (below(10) ? txn_commit : txn_abort)();
}

static void fill(void)
{
    uint32_t count = 1 + below(12);
    uint32_t first = FIRST_RIVAL_KEY + below(FRESH_KEYS - count);
    for (uint32_t key = first; key < first + count; key++)
        do_put_for(key, value_size, VERSHM_ANY, any_ttl());
    if (below(2))
        delete_range(first, count);
}

static void put_or_touch(uint32_t key, bool touch)
{
    size_t size = any_size();
    uint16_t ttl = any_ttl();
    uint64_t expected = below(2) ? do_get(key) : VERSHM_ANY;
    if (touch)
        do_touch(key, expected, ttl);
    else
        do_put_for(key, size, expected, ttl);
}

static void open_as_planned(void)
{
    (plan->contexts && puppet_self()->index != 2 ? do_open_context : do_open)(plan->timeout_ms);
}

static void make_call(enum call call, uint32_t key)
{
    switch (call) {
    case CALL_GET:
        if (below(4))
            do_get(key);
        else
            do_get_with_deadline(key);
        break;
    case CALL_PUT:
    case CALL_TOUCH:
        put_or_touch(key, call == CALL_TOUCH);
        break;
    case CALL_TICK:
        do_tick();
        do_get(key);
        break;
    case CALL_TRIM:
        do_trim();
        break;
    case CALL_DELETE_PREFIX:
        do_delete_prefix(below(2) ? key : EVERY_KEY);
        break;
    case CALL_OWN:
        plan->theme->own_call(&own, plan->hot_keys);
        break;
    case CALL_REWRITE:
        for (size_t left = 1 + below(UINT64_C(3) * TAG_MAX), size = any_size(); left; left--)
            do_put(below(4) ? key : below(plan->hot_keys), size, VERSHM_ANY);
        break;
    case CALL_DELETE:
        do_delete(key, below(2) ? do_get(key) : VERSHM_ANY);
        break;
    case CALL_ADD:
        do_add_for(any_ttl());
        break;
    case CALL_SCAN:
        do_scan();
        break;
    case CALL_FILL:
        fill();
        break;
    case CALL_RECLAIM:
        do_reclaim();
        break;
    case CALL_REOPEN:
        do_close();
        open_as_planned();
        break;
    case CALL_BACKUP:
        back_up();
        break;
    case CALL_INSPECT:
        (below(2) ? do_check : do_inspect)();
        break;
    default:
        run_transaction();
    }
}

/* The streams of one schedule: its plan, its switches, and a program for each client. */
static rng stream(uint32_t which)
{
    return rng_new(plan->number * (MAX_CLIENTS + 2) + which);
}

static void play_reader(void)
{
    program *const reads[] = {get_alice, get_alice, commit_reads, commit_reads, do_scan, do_check};
    own = stream(1 + puppet_self()->index);
    do_open_read_only();
    for (uint32_t i = 0; i < plan->length; i++)
        reads[below(COUNT_OF(reads))]();
    do_close();
}

static void play_client(void)
{
    own = stream(1 + puppet_self()->index);
    open_as_planned();
    for (uint32_t i = 0; i < plan->length; i++) {
        enum call call = any_bit(plan->calls);
        make_call(call, below(plan->hot_keys));
    }
    do_close();
}

/* The more often a place has been passed, the less likely a switch there. Otherwise nearly all
 * would fall into the loops over a page. */
static bool is_time_to_switch(const struct step *next)
{
    enum { VISITS_AT_FULL_RATE = 8 };
    uint64_t visits = dice->visits[step_site(next)]++;
    uint64_t period = next->kind == STEP_READ ? plan->period : plan->period / 2;
    return rng_below(&dice->switches, period * (1 + visits / VISITS_AT_FULL_RATE)) == 0;
}

static void make_plan(const struct theme *theme, uint64_t number)
{
    *plan = (struct plan){.number = number, .locks = theme->locks, .contexts = theme->contexts};
    plan->theme = theme;
    own = stream(0);
    plan->clients = 2 + below(2);
    plan->has_reader = below(8) == 0;
    plan->hot_keys = 1 + below(MAX_HOT_KEYS);
    plan->calls = below(1 << COMMON_CALLS);
    plan->calls = theme->calls | (plan->calls & below(1 << COMMON_CALLS));
    plan->length = 2 + below(7);
    plan->sizes = below(2) ? 1U << below(2) : 1 + below(15);
    plan->timeout_ms = below(2) ? VERSHM_FOREVER : LOCK_TIMEOUT_MS;
    plan->by_priority = below(2);
    plan->period = 8U << below(6);
    plan->kill_after = below(3) ? UINT32_MAX : below(1 + 1024 / plan->period);
    plan->free_form = theme->free_form || below(4) == 0;
}

/* At random, each switch draws the next client anew. By priority, as in PCT, who is switched away
 * from goes last, and is now and then stalled while the others have many turns. */
static uint32_t choose_next(uint32_t current, uint32_t *stalled)
{
    if (!plan->by_priority)
        return (current + 1 + below(plan->clients - 1)) % plan->clients;
    if (below(8) == 0)
        *stalled = *stalled == MAX_CLIENTS ? current : MAX_CLIENTS;
    uint32_t next = (current + 1) % plan->clients;
    return next == *stalled ? (next + 1) % plan->clients : next;
}

/* Returns a digest of the course that it took. */
static uint64_t interleave(uint32_t *sights)
{
    struct puppet *clients[MAX_CLIENTS];
    uint32_t count = plan->clients;
    must(count >= 2 && count <= MAX_CLIENTS);
    for (uint32_t i = 0; i < count; i++) {
        clients[i] = puppet_start(i == 0 && plan->has_reader ? play_reader : play_client);
        clients[i]->cue = is_time_to_switch;
    }
    uint64_t digest = 0;
    struct glance glance = glance_at(stage_control());
    uint32_t stalled = MAX_CLIENTS;
    uint32_t alive = (1U << count) - 1;
    for (uint32_t turn = 0, current = 0; alive; current = choose_next(current, &stalled)) {
        if (stalled != MAX_CLIENTS && alive == 1U << stalled)
            stalled = MAX_CLIENTS;
        if (!(alive & 1U << current))
            continue;
        struct puppet *client = clients[current];
        puppet_run(client, NO_LIMIT);
        digest = rng_next(&(rng){digest ^ client->steps});
        if (turn++ == plan->kill_after)
            (plan->locks && plan->timeout_ms == VERSHM_FOREVER ? stage_kill_for_real
                                                               : stage_kill)(client);
        if (client->halt == HALT_GONE)
            alive &= ~(1U << current);
        uint32_t seen = sights_since(stage_control(), &glance);
        history->stalled_at_cut |= (seen & SAW_CUT) != 0;
        *sights |= seen;
    }
    return digest;
}

static uint64_t run_schedule(const struct theme *theme, uint64_t number, uint32_t *sights)
{
    make_plan(theme, number);
    stage_begin("VERSHM_SEED=%" PRIu64 " VERSHM_SCHEDULE=%" PRIu64, test_seed(), number);
    excuses->locked = plan->locks ? HOT_KEYS_MASK : 0;
    excuses->rival_backup = true;
    excuses->full =
        theme->capped; /* Even one that evicts is so small that clients can guard it all. */
    *dice = (struct dice){.switches = stream(1)};
    uint64_t digest = interleave(sights);
    stage_end();
    return digest;
}

void explore(const struct theme *theme, uint32_t expected)
{
    enum { REPLAYS = 3 };
    plan = shared_alloc(sizeof *plan);
    dice = shared_alloc(sizeof *dice);
    stage_prepare(theme->prepare, theme->capped,
                  theme->evicts | (theme->ordered ? VERSHM_ORDERED : 0));
    uint32_t sights = 0;
    const char *chosen = getenv("VERSHM_SCHEDULE");
    if (chosen) {
        run_schedule(theme, strtoull(chosen, NULL, 0), &sights);
        return;
    }
    uint64_t count = stage_effort() == EFFORT_LONG    ? UINT64_C(50) * theme->count
                     : stage_effort() == EFFORT_SHORT ? theme->count
                                                      : theme->count / 10;
    uint64_t number = 0;
    for (; number < count || (sights & expected) != expected; number++) {
        if (number == count + UINT64_C(10) * theme->count)
            must_have_seen(sights, expected);
        uint64_t digest = run_schedule(theme, number, &sights);
        /* In full, which also shows that the stage's short cuts change nothing. */
        if (number < REPLAYS) {
            stage_run_next_in_full();
            must_eq(run_schedule(theme, number, &sights), digest);
        }
    }
    cr_log_info("%s: %" PRIu64 " schedules", criterion_current_test->name, number);
}
