/* What the mixer does besides, in a store whose records expire or are evicted. */
#include "mixer_parts.h"
#include "wall_clock.h"

enum { START_MS = 1000, HOT_TTL_MS = 4, COLD_TTL_MS = 3000, CAP = 4 * MIB, BALLAST_KEYS = 4000 };

vershm *open_for_life(enum mix mix, enum life life)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.lock_timeout_ms = lock_timeout_for(mix);
    if (life >= LIFE_EVICTED_IF_EXPIRING) {
        options.flags |= life == LIFE_EVICTED ? VERSHM_EVICT : VERSHM_EVICT_EXPIRING;
        options.max_size = CAP;
    }
    wall_clock_set(START_MS);
    return store_open_at(store_path(), &options);
}

static int64_t draw_ttl(struct mixer *mixer, uint32_t key)
{
    if (draw(mixer, 4) == 0)
        return VERSHM_NO_EXPIRY;
    return 1 + draw(mixer, key < HOT_KEYS ? HOT_TTL_MS : COLD_TTL_MS);
}

int64_t draw_deadline(struct mixer *mixer, uint32_t key)
{
    if (mixer->life == LIFE_LASTING)
        return VERSHM_NO_EXPIRY;
    if (draw(mixer, 8) == 0)
        return VERSHM_KEEP_EXPIRY;
    int64_t ttl_ms = draw_ttl(mixer, key);
    /* Some have expired when they are written. */
    return ttl_ms == VERSHM_NO_EXPIRY ? ttl_ms : wall_clock_ms() + ttl_ms - 1;
}

void pass_time(struct mixer *mixer)
{
    if (mixer->life != LIFE_LASTING && draw(mixer, 16) == 0)
        wall_clock_advance(1);
}

static void touch(struct mixer *mixer)
{
    uint32_t key = draw_key(mixer);
    uint64_t version = get_alone(mixer, key, OUTCOME_NO_EFFECT);
    if (version == VERSHM_ABSENT)
        return;
    pass_time(mixer);
    int64_t ttl_ms = draw_ttl(mixer, key);
    struct op *op = op_begin(mixer->history);
    op_log(op, ACCESS_EXPECT, key, version, NO_OP);
    op_log_until(op, ACCESS_TOUCH, key, version, NO_OP,
                 ttl_ms == VERSHM_NO_EXPIRY ? ttl_ms : op->begin_ms + ttl_ms);
    op->outcome = OUTCOME_IN_DOUBT;
    vershm_status status;
    repeat_until_done(mixer, status, vershm_touch(mixer->db, key_bytes(key), version, ttl_ms));
    end_write(mixer, op, status);
}

/* Its size shifts with the clock, so that pages must pass from class to class, and the logged
 * records in them are moved. */
static void add_ballast(struct mixer *mixer)
{
    enum { PHASE_MS = 100, SIZES = 10, BURST = 4 };
    uint32_t spread = 32U << (wall_clock_ms() / PHASE_MS * 7 % SIZES);
    for (unsigned i = 0; i < BURST; i++) {
        uint32_t number = draw(mixer, BALLAST_KEYS);
        char key[1 + sizeof number] = BALLAST;
        memcpy(key + 1, &number, sizeof number);
        vershm_bytes bytes = payload_fill(value, spread + draw(mixer, spread), number);
        vershm_status status = vershm_put_ttl(mixer->db, vershm_mem(key, sizeof key), bytes,
                                              VERSHM_ANY, 1 + draw(mixer, 4 * PHASE_MS), NULL);
        if (status != VERSHM_FULL || !mixer->history->evicts)
            must_ok(status);
    }
}

void step_life(struct mixer *mixer)
{
    if (mixer->life == LIFE_LASTING)
        return;
    pass_time(mixer);
    uint32_t lot = draw(mixer, 2000);
    if (lot == 0)
        must_ok(vershm_trim(mixer->db));
    else if (lot < 200)
        add_ballast(mixer);
    else if (lot < 500)
        touch(mixer);
}
