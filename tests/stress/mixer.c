#include "checker.h"
#include "mixer_parts.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

struct key {
    char group; /* For scans by prefix. */
    char number[sizeof(uint32_t)];
};

static struct key keys[KEYS];
char value[VALUE_CAPACITY];

vershm_bytes key_bytes(uint32_t key)
{
    return vershm_mem(&keys[key], sizeof keys[key]);
}

uint32_t draw(struct mixer *mixer, uint32_t bound)
{
    return (uint32_t)rng_below(&mixer->random, bound);
}

bool await_repeat(struct mixer *mixer, vershm_status status)
{
    /* Some repeats come too early. */
    if (status == VERSHM_PENDING && draw(mixer, 4))
        (void)vershm_context_sleep(mixer->db, VERSHM_FOREVER);
    return status == VERSHM_PENDING;
}

uint32_t draw_key(struct mixer *mixer)
{
    return draw(mixer, 3) ? draw(mixer, HOT_KEYS) : FIRST_COLD + draw(mixer, KEYS - FIRST_COLD);
}

vershm_bytes draw_value(struct mixer *mixer, const struct op *op)
{
    uint32_t spread = draw(mixer, 200) ? 300 : VALUE_CAPACITY - PAYLOAD_MIN_SIZE;
    return payload_fill(value, PAYLOAD_MIN_SIZE + draw(mixer, spread), op_name(mixer->history, op));
}

struct access *log_value(struct op *op, uint32_t key, vershm_bytes seen, uint64_t version)
{
    if (key >= FIRST_COUNTER && key < FIRST_COLD) {
        char digits[32] = "";
        must(seen.size < sizeof digits);
        memcpy(digits, seen.data, seen.size);
        return op_log(op, ACCESS_READ, key, strtoull(digits, NULL, 10), NO_OP);
    }
    must_say(payload_is_whole(seen.data, seen.size), "key %u was read torn", key);
    return op_log(op, ACCESS_READ, key, version, (op_id)payload_tag(seen.data));
}

struct access *log_get(struct op *op, const vershm_read *read, uint32_t key)
{
    if (read->status == VERSHM_NOT_FOUND)
        return op_log(op, ACCESS_READ, key, VERSHM_ABSENT, NO_OP);
    must_ok(read->status);
    return log_value(op, key, vershm_mem(read->buffer, read->info.size), read->info.version);
}

static void get(vershm *db, struct op *op, uint32_t key)
{
    vershm_read read = {.buffer = value};
    read.status = vershm_get(db, key_bytes(key), value, sizeof value, &read.info);
    log_get(op, &read, key);
}

/* Returns false, and logs nothing, if it is missing. */
static bool find_with_deadline(vershm *db, struct op *op, uint32_t key)
{
    vershm_record record = VERSHM_RECORD_INIT;
    vershm_status status = vershm_get_record(db, key_bytes(key), value, sizeof value, &record);
    if (status == VERSHM_NOT_FOUND)
        return false;
    must_ok(status);
    log_value(op, key, record.value, record.version)->deadline_ms = record.expires_at_ms;
    return true;
}

uint64_t get_alone(struct mixer *mixer, uint32_t key, enum outcome outcome)
{
    struct op *op = op_begin(mixer->history);
    if (mixer->life == LIFE_LASTING || draw(mixer, 2))
        get(mixer->db, op, key);
    else if (!find_with_deadline(mixer->db, op, key))
        op_log(op, ACCESS_READ, key, VERSHM_ABSENT, NO_OP);
    op_end(mixer->history, op, outcome);
    return op->accesses[0].version;
}

uint64_t successor(uint64_t version)
{
    return version == VERSHM_ABSENT || version == VERSHM_ANY ? UNKNOWN_VERSION : version + 1;
}

void end_write(struct mixer *mixer, struct op *op, vershm_status status)
{
    mixer->met_deadlock = status == VERSHM_DEADLOCK;
    bool raced = status == VERSHM_STALE || status == VERSHM_CONFLICT;
    bool locked_out =
        status == VERSHM_BUSY || status == VERSHM_TIMEOUT || status == VERSHM_DEADLOCK;
    /* Stopped processes and backups hold on to space, and some records may not be evicted. */
    bool no_room = status == VERSHM_FULL && mixer->history->evicts;
    if (!raced && !no_room && !(locked_out && mixer->mix == MIX_WITH_LOCKS))
        must_ok(status);
    op_end(mixer->history, op, status == VERSHM_OK ? OUTCOME_COMMITTED : OUTCOME_NO_EFFECT);
}

/* Reads */

static void step_get(struct mixer *mixer)
{
    get_alone(mixer, draw(mixer, 4) ? draw_key(mixer) : draw(mixer, FIRST_COLD), OUTCOME_NO_EFFECT);
}

static void step_get_many(struct mixer *mixer)
{
    enum { BATCH = 4 };
    static char buffers[BATCH][VALUE_CAPACITY];
    uint32_t chosen[BATCH];
    vershm_read reads[BATCH];
    for (size_t i = 0; i < BATCH; i++) {
        chosen[i] = draw_key(mixer);
        reads[i] = (vershm_read){
            .key = key_bytes(chosen[i]), .buffer = buffers[i], .capacity = VALUE_CAPACITY};
    }
    struct op *op = op_begin(mixer->history);
    must_ok(vershm_get_many(mixer->db, reads, BATCH));
    for (size_t i = 0; i < BATCH; i++)
        log_get(op, &reads[i], chosen[i]);
    op_end(mixer->history, op, OUTCOME_NO_EFFECT);
}

static void step_wait(struct mixer *mixer)
{
    uint32_t key = draw(mixer, HOT_KEYS);
    uint64_t version = get_alone(mixer, key, OUTCOME_NO_EFFECT);
    struct op *op = op_begin(mixer->history);
    int32_t timeout_ms = draw(mixer, 50) == 0;
    vershm_status status;
    repeat_until_done(mixer, status,
                      vershm_wait(mixer->db, key_bytes(key), version, timeout_ms, &version));
    if (status != VERSHM_TIMEOUT) {
        must_ok(status);
        op_log(op, ACCESS_READ, key, version, NO_OP);
    }
    op_end(mixer->history, op, OUTCOME_NO_EFFECT);
}

static vershm_status log_visit(vershm_bytes key, vershm_bytes seen, uint64_t version, void *op)
{
    uint32_t number;
    must_eq(key.size, sizeof(struct key));
    memcpy(&number, ((const struct key *)key.data)->number, sizeof number);
    log_value(op, number, seen, version);
    return VERSHM_OK;
}

/* Counters are never deleted, so those that are there before a scan are visited exactly once. */
static void step_scan(struct mixer *mixer)
{
    uint32_t present = 0;
    for (uint32_t key = FIRST_COUNTER; key < FIRST_COLD; key++)
        present += get_alone(mixer, key, OUTCOME_NO_EFFECT) != VERSHM_ABSENT;
    struct op *op = op_begin(mixer->history);
    must_ok(vershm_scan(mixer->db, vershm_str("n"), log_visit, op));
    must_lie_in(op->access_count, present, COUNTERS);
    op_end(mixer->history, op, OUTCOME_NO_EFFECT);
}

/* One point in time, so it must fit into the serial order like a commit that only read. */
static void step_backup(struct mixer *mixer)
{
    char name[32];
    snprintf(name, sizeof name, "backup.%d", getpid());
    const char *backup = temp_path(name);
    snprintf(name, sizeof name, "restored.%d", getpid());
    const char *restored = temp_path(name);

    struct op *op = op_begin(mixer->history);
    vershm_status status = vershm_backup(mixer->db, backup);
    if (status == VERSHM_TIMEOUT || (status == VERSHM_FULL && mixer->history->evicts))
        return;
    must_ok(status);
    op_end(mixer->history, op, OUTCOME_COMMITTED);

    unlink(restored); /* A killed process may have had this id. */
    vershm_options roomy = VERSHM_OPTIONS_INIT;
    roomy.flags = VERSHM_NO_EVICT;
    must_ok(vershm_restore(backup, restored, &roomy, NULL));
    vershm *copy = store_open_at(restored, NULL);
    must(unlink(backup) == 0 && unlink(restored) == 0);
    /* What is missing from the copy may have expired there. */
    for (uint32_t key = 0; key < FIRST_COLD; key++)
        if (!find_with_deadline(copy, op, key) && mixer->life == LIFE_LASTING)
            op_log(op, ACCESS_READ, key, VERSHM_ABSENT, NO_OP);
    vershm_close(copy);
}

static void step_inspect(struct mixer *mixer)
{
    if (draw(mixer, 2))
        must_be_clean(mixer->db);
    else
        must_le(store_stats(mixer->db).clients, VERSHM_MAX_CLIENTS);
}

/* Writes of one record */

static void step_reclaim(struct mixer *mixer)
{
    must_ok(vershm_reclaim(mixer->db));
}

vershm_status plain_put(struct mixer *mixer, uint32_t key, uint64_t expected)
{
    struct op *op = op_begin(mixer->history);
    if (expected != VERSHM_ANY)
        op_log(op, ACCESS_EXPECT, key, expected, NO_OP);
    int64_t deadline_ms = draw_deadline(mixer, key);
    struct access *write = op_log_until(op, ACCESS_WRITE, key, successor(expected),
                                        op_name(mixer->history, op), deadline_ms);
    vershm_bytes bytes = draw_value(mixer, op);
    uint64_t version;
    op->outcome = OUTCOME_IN_DOUBT;
    vershm_status status;
    repeat_until_done(
        mixer, status,
        deadline_ms == VERSHM_NO_EXPIRY
            ? vershm_put(mixer->db, key_bytes(key), bytes, expected, &version)
            : vershm_put_until(mixer->db, key_bytes(key), bytes, expected, deadline_ms, &version));
    if (status == VERSHM_OK)
        write->version = version;
    if (status == VERSHM_STALE)
        op_log(op, ACCESS_READ, key, version, NO_OP);
    end_write(mixer, op, status);
    return status;
}

static void spend(struct mixer *mixer, uint32_t coupon)
{
    struct op *op = op_begin(mixer->history);
    op_log(op, ACCESS_DELETE, coupon, UNKNOWN_VERSION, NO_OP);
    op->outcome = OUTCOME_IN_DOUBT;
    vershm_status status;
    repeat_until_done(mixer, status, vershm_delete(mixer->db, key_bytes(coupon), VERSHM_ANY, NULL));
    if (status == VERSHM_NOT_FOUND) {
        op_log(op, ACCESS_READ, coupon, VERSHM_ABSENT, NO_OP);
        op_end(mixer->history, op, OUTCOME_NO_EFFECT);
    } else {
        end_write(mixer, op, status);
    }
}

static void step_write_unseen(struct mixer *mixer)
{
    uint32_t key = draw_key(mixer);
    if (key < COUPONS)
        spend(mixer, key);
    else
        plain_put(mixer, key, VERSHM_ANY);
}

void plain_update(struct mixer *mixer, uint32_t key)
{
    plain_put(mixer, key, get_alone(mixer, key, OUTCOME_NO_EFFECT));
}

static void step_update(struct mixer *mixer)
{
    plain_update(mixer, draw_key(mixer));
}

void plain_erase(struct mixer *mixer, uint32_t key)
{
    uint64_t version = get_alone(mixer, key, OUTCOME_NO_EFFECT);
    if (version == VERSHM_ABSENT)
        return;
    struct op *op = op_begin(mixer->history);
    op_log(op, ACCESS_EXPECT, key, version, NO_OP);
    op_log(op, ACCESS_DELETE, key, version, NO_OP);
    op->outcome = OUTCOME_IN_DOUBT;
    vershm_status status;
    repeat_until_done(mixer, status, vershm_delete(mixer->db, key_bytes(key), version, &version));
    if (status == VERSHM_STALE)
        op_log(op, ACCESS_READ, key, version, NO_OP);
    end_write(mixer, op, status);
}

static void step_delete(struct mixer *mixer)
{
    plain_erase(mixer, draw_key(mixer));
}

static void step_add(struct mixer *mixer)
{
    /* An evicted counter would start again, and its value would be no version. */
    if (mixer->life == LIFE_EVICTED)
        return;
    uint32_t key = FIRST_COUNTER + draw(mixer, COUNTERS);
    struct op *op = op_begin(mixer->history);
    struct access *write = op_log(op, ACCESS_WRITE, key, UNKNOWN_VERSION, NO_OP);
    int64_t count;
    op->outcome = OUTCOME_IN_DOUBT;
    vershm_status status;
    repeat_until_done(mixer, status,
                      vershm_add(mixer->db, key_bytes(key), 1, 0, INT64_MAX, &count));
    if (status == VERSHM_OK) {
        write->version = (uint64_t)count;
        op_log(op, ACCESS_EXPECT, key, write->version - 1, NO_OP);
    }
    end_write(mixer, op, status);
}

/* The whole */

void mixer_step(struct mixer *mixer)
{
    /* Those that walk the store are rare, or they would take all of the time. */
    enum { TOTAL_WEIGHT = 20000 };
    static const struct {
        void (*step)(struct mixer *mixer);
        uint32_t weight;
    } steps[] = {
        {step_backup, 1},
        {step_inspect, 1},
        {step_reclaim, 2},
        {step_scan, 10},
        {step_wait, 200},
        {step_get_many, 500},
        {step_get, 2000},
        {step_add, 1500},
        {step_delete, 2000},
        {step_update, 3000},
        {step_write_unseen, 2000},
        {step_refuse, 800},
        {step_transact, TOTAL_WEIGHT},
    };
    uint32_t lot = draw(mixer, TOTAL_WEIGHT);
    size_t chosen = 0;
    while (lot >= steps[chosen].weight)
        lot -= steps[chosen++].weight;
    steps[chosen].step(mixer);
    step_life(mixer);
}

struct mixer mixer_open(enum mix mix, enum life life, uint32_t op_limit)
{
    for (uint32_t key = 0; key < KEYS; key++) {
        keys[key].group = key >= FIRST_COUNTER && key < FIRST_COLD ? 'n' : 'v';
        memcpy(keys[key].number, &key, sizeof key);
    }
    vershm *db = open_for_life(mix, life);
    struct history *history = history_new(op_limit + SPARE_OPS + KEYS);
    history->has_losses = life != LIFE_LASTING;
    history->evicts = (uint32_t)store_stats(db).flags & ~(uint32_t)VERSHM_ORDERED;
    return (struct mixer){
        .db = db,
        .history = history,
        .mix = mix,
        .life = life,
        .op_limit = op_limit,
        .random = rng_new(0),
    };
}

void mixer_use_context(struct mixer *mixer)
{
    must_ok(vershm_context_open(mixer->db, VERSHM_NONBLOCKING, lock_timeout_for(mixer->mix),
                                &mixer->db));
}

bool mixer_is_full(const struct mixer *mixer)
{
    return mixer->history->length >= mixer->op_limit;
}

uint32_t mixer_finish(struct mixer *mixer)
{
    uint32_t in_doubt = 0;
    for (op_id id = 0; id < mixer->history->length; id++)
        in_doubt += mixer->history->ops[id].outcome == OUTCOME_IN_DOUBT;

    must_be_clean(mixer->db);
    must_ok(vershm_delete_prefix(mixer->db, vershm_str(BALLAST), NULL));
    uint64_t records = 0;
    for (uint32_t key = 0; key < KEYS; key++)
        records += get_alone(mixer, key, OUTCOME_FINAL) != VERSHM_ABSENT;
    history_must_be_sound(mixer->history);
    must_eq(store_stats(mixer->db).records, records);
    /* A check also counts the expired records that have yet to be removed. */
    if (mixer->life != LIFE_LASTING)
        must_ok(vershm_reclaim(mixer->db));
    must_eq(must_be_clean(mixer->db).records, records);
    mixer_write_hot_records(mixer);

    store_finish(mixer->db);
    must_eq(unlink(store_path()), 0);
    history_free(mixer->history);
    return in_doubt;
}
