#include "mixer.h"
#include "checker.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* Keys are numbered: the hot, the counters, and enough cold ones for the index to split. A
 * counter only ever gets 1 added, so its value serves as its version.
 *
 * The first hot keys are coupons. Only they are deleted with VERSHM_ANY, and only the others are
 * overwritten unseen: on one key, either would excuse the other's faults to the checker. */
enum { COUPONS = 2 };
enum { HOT_KEYS = 7, FIRST_COUNTER = HOT_KEYS, COUNTERS = 2, FIRST_COLD = HOT_KEYS + COUNTERS };
enum { KEYS = 6000, TXN_KEYS = 3, VALUE_CAPACITY = 40000, LOCK_TIMEOUT_MS = 2, SPARE_OPS = 1000 };

struct key {
    char group; /* For scans by prefix. */
    char number[sizeof(uint32_t)];
};

static struct key keys[KEYS];
static char value[VALUE_CAPACITY];

static vershm_bytes key_bytes(uint32_t key)
{
    return vershm_mem(&keys[key], sizeof keys[key]);
}

static uint32_t draw(struct mixer *mixer, uint32_t bound)
{
    return (uint32_t)rng_below(&mixer->random, bound);
}

static uint32_t draw_key(struct mixer *mixer)
{
    return draw(mixer, 3) ? draw(mixer, HOT_KEYS) : FIRST_COLD + draw(mixer, KEYS - FIRST_COLD);
}

static vershm_bytes draw_value(struct mixer *mixer, const struct op *op)
{
    uint32_t spread = draw(mixer, 200) ? 300 : VALUE_CAPACITY - PAYLOAD_MIN_SIZE;
    return payload_fill(value, PAYLOAD_MIN_SIZE + draw(mixer, spread), op_name(mixer->history, op));
}

static struct access *log_value(struct op *op, uint32_t key, vershm_bytes seen, uint64_t version)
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

static struct access *log_get(struct op *op, const vershm_read *read, uint32_t key)
{
    if (read->status == VERSHM_NOT_FOUND)
        return op_log(op, ACCESS_READ, key, VERSHM_ABSENT, NO_OP);
    must_ok(read->status);
    return log_value(op, key, vershm_mem(read->buffer, read->info.size), read->info.version);
}

static uint64_t get(vershm *db, struct op *op, uint32_t key)
{
    vershm_read read = {.buffer = value};
    read.status = vershm_get(db, key_bytes(key), value, sizeof value, &read.info);
    return log_get(op, &read, key)->version;
}

static uint64_t get_alone(struct mixer *mixer, uint32_t key, enum outcome outcome)
{
    struct op *op = op_begin(mixer->history);
    uint64_t version = get(mixer->db, op, key);
    op_end(mixer->history, op, outcome);
    return version;
}

static uint64_t successor(uint64_t version)
{
    return version == VERSHM_ABSENT || version == VERSHM_ANY ? UNKNOWN_VERSION : version + 1;
}

static void end_write(struct mixer *mixer, struct op *op, vershm_status status)
{
    mixer->met_deadlock = status == VERSHM_DEADLOCK;
    bool raced = status == VERSHM_STALE || status == VERSHM_CONFLICT;
    bool locked_out =
        status == VERSHM_BUSY || status == VERSHM_TIMEOUT || status == VERSHM_DEADLOCK;
    if (!raced && !(locked_out && mixer->mix == MIX_WITH_LOCKS))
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
    vershm_status status =
        vershm_wait(mixer->db, key_bytes(key), version, draw(mixer, 50) == 0, &version);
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
    if (status == VERSHM_TIMEOUT)
        return;
    must_ok(status);
    op_end(mixer->history, op, OUTCOME_COMMITTED);

    unlink(restored); /* A killed process may have had this id. */
    must_ok(vershm_restore(backup, restored, NULL, NULL));
    vershm *copy = store_open_at(restored, NULL);
    must(unlink(backup) == 0 && unlink(restored) == 0);
    for (uint32_t key = 0; key < FIRST_COLD; key++)
        get(copy, op, key);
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

static vershm_status put(struct mixer *mixer, uint32_t key, uint64_t expected)
{
    struct op *op = op_begin(mixer->history);
    if (expected != VERSHM_ANY)
        op_log(op, ACCESS_EXPECT, key, expected, NO_OP);
    struct access *write =
        op_log(op, ACCESS_WRITE, key, successor(expected), op_name(mixer->history, op));
    vershm_bytes bytes = draw_value(mixer, op);
    uint64_t version;
    op->outcome = OUTCOME_IN_DOUBT;
    vershm_status status = vershm_put(mixer->db, key_bytes(key), bytes, expected, &version);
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
    vershm_status status = vershm_delete(mixer->db, key_bytes(coupon), VERSHM_ANY, NULL);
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
        put(mixer, key, VERSHM_ANY);
}

static void update(struct mixer *mixer, uint32_t key)
{
    put(mixer, key, get_alone(mixer, key, OUTCOME_NO_EFFECT));
}

static void step_update(struct mixer *mixer)
{
    update(mixer, draw_key(mixer));
}

static void erase(struct mixer *mixer, uint32_t key)
{
    uint64_t version = get_alone(mixer, key, OUTCOME_NO_EFFECT);
    if (version == VERSHM_ABSENT)
        return;
    struct op *op = op_begin(mixer->history);
    op_log(op, ACCESS_EXPECT, key, version, NO_OP);
    op_log(op, ACCESS_DELETE, key, version, NO_OP);
    op->outcome = OUTCOME_IN_DOUBT;
    vershm_status status = vershm_delete(mixer->db, key_bytes(key), version, &version);
    if (status == VERSHM_STALE)
        op_log(op, ACCESS_READ, key, version, NO_OP);
    end_write(mixer, op, status);
}

static void step_delete(struct mixer *mixer)
{
    erase(mixer, draw_key(mixer));
}

static void step_add(struct mixer *mixer)
{
    uint32_t key = FIRST_COUNTER + draw(mixer, COUNTERS);
    struct op *op = op_begin(mixer->history);
    struct access *write = op_log(op, ACCESS_WRITE, key, UNKNOWN_VERSION, NO_OP);
    int64_t count;
    op->outcome = OUTCOME_IN_DOUBT;
    vershm_status status = vershm_add(mixer->db, key_bytes(key), 1, 0, INT64_MAX, &count);
    if (status == VERSHM_OK) {
        write->version = (uint64_t)count;
        op_log(op, ACCESS_EXPECT, key, write->version - 1, NO_OP);
    }
    end_write(mixer, op, status);
}

/* Transactions */

static vershm_status txn_put(struct mixer *mixer, vershm_txn *txn, struct op *op, uint32_t key,
                             uint64_t read_version)
{
    op_log(op, ACCESS_WRITE, key, successor(read_version), op_name(mixer->history, op));
    return vershm_txn_put(txn, key_bytes(key), draw_value(mixer, op), VERSHM_ANY);
}

static bool was_told_of(const struct op *op, uint32_t key)
{
    for (const struct access *at = op->accesses; at < op->accesses + op->access_count; at++)
        if (at->key == key)
            return true;
    return false;
}

/* Now and then a plain write comes between two calls of a transaction. Other processes' writes do
 * that too, but seldom on a machine that has no core to spare. */
static void meddle(struct mixer *mixer, uint32_t key)
{
    if (draw(mixer, 16) != 0)
        return;
    (draw(mixer, 2) ? update : erase)(mixer, key);
    /* A plain write that is a deadlock's victim takes the open transaction with it. */
    mixer->may_be_victim |= mixer->met_deadlock;
}

static vershm_status txn_spend(struct mixer *mixer, vershm_txn *txn, struct op *op, uint32_t coupon)
{
    vershm_status status = vershm_txn_delete(txn, key_bytes(coupon), VERSHM_ANY);
    if (status == VERSHM_NOT_FOUND) {
        op_log(op, ACCESS_READ, coupon, VERSHM_ABSENT, NO_OP);
        return VERSHM_OK;
    }
    if (status != VERSHM_OK)
        return status;
    op_log(op, ACCESS_READ, coupon, UNKNOWN_VERSION, NO_OP);
    if (draw(mixer, 4) == 0)
        return txn_put(mixer, txn, op, coupon, VERSHM_ANY);
    op_log(op, ACCESS_DELETE, coupon, UNKNOWN_VERSION, NO_OP);
    return VERSHM_OK;
}

/* Reading its own write back tells the transaction the version that it replaces. */
static vershm_status txn_overwrite(struct mixer *mixer, vershm_txn *txn, struct op *op,
                                   uint32_t key)
{
    vershm_status status = txn_put(mixer, txn, op, key, VERSHM_ANY);
    if (status != VERSHM_OK || draw(mixer, 4))
        return status;
    vershm_info info;
    status = vershm_txn_get(txn, key_bytes(key), value, sizeof value, &info);
    if (status == VERSHM_OK) {
        must(payload_matches(value, info.size, op_name(mixer->history, op)));
        op_log(op, ACCESS_READ, key, info.version, NO_OP);
    }
    return status;
}

/* Expects what a plain get finds, whatever the transaction has read, and goes on if it is stale. */
static vershm_status txn_put_expecting(struct mixer *mixer, vershm_txn *txn, struct op *op,
                                       uint32_t key)
{
    uint64_t expected = get_alone(mixer, key, OUTCOME_NO_EFFECT);
    meddle(mixer, key);
    vershm_status status = vershm_txn_put(txn, key_bytes(key), draw_value(mixer, op), expected);
    if (status == VERSHM_OK) {
        op_log(op, ACCESS_READ, key, expected, NO_OP);
        op_log(op, ACCESS_WRITE, key, successor(expected), op_name(mixer->history, op));
    } else if (status == VERSHM_STALE && expected == VERSHM_ABSENT) {
        op_log(op, ACCESS_READ, key, UNKNOWN_VERSION, NO_OP);
    } else if (status == VERSHM_STALE) {
        op_log(op, ACCESS_STALE, key, expected, NO_OP);
    }
    return status == VERSHM_STALE ? VERSHM_OK : status;
}

static vershm_status txn_touch(struct mixer *mixer, vershm_txn *txn, struct op *op, uint32_t key)
{
    enum { UNSEEN, EXPECT, DELETE, INCREMENT, READ, ALSO_READ, UPDATE, ALSO_UPDATE, ACTIONS };
    uint32_t action = key < COUPONS && draw(mixer, 4) == 0 ? UNSEEN : draw(mixer, ACTIONS);
    if (action == UNSEEN)
        return (key < COUPONS ? txn_spend : txn_overwrite)(mixer, txn, op, key);
    if (action == EXPECT && draw(mixer, 2))
        return txn_put_expecting(mixer, txn, op, key);

    vershm_read read = {.buffer = value};
    read.status = vershm_txn_get(txn, key_bytes(key), value, sizeof value, &read.info);
    if ((read.status == VERSHM_CONFLICT && was_told_of(op, key)) ||
        (read.status == VERSHM_DEADLOCK && mixer->may_be_victim))
        return read.status;
    const struct access *seen = log_get(op, &read, key);
    if (action == EXPECT)
        return txn_put_expecting(mixer, txn, op, key);
    if (action >= UPDATE)
        return txn_put(mixer, txn, op, key, seen->version);
    if (action >= READ || seen->version == VERSHM_ABSENT)
        return VERSHM_OK;
    if (action == DELETE) {
        op_log(op, ACCESS_DELETE, key, seen->version, NO_OP);
        return vershm_txn_delete(txn, key_bytes(key), seen->version);
    }
    op_log(op, ACCESS_WRITE, key, seen->version + 1, seen->tag);
    bool locks = mixer->mix == MIX_WITH_LOCKS && draw(mixer, 2);
    return vershm_lock(txn, key_bytes(key),
                       locks ? VERSHM_PESSIMISTIC_FORCE_INCREMENT
                             : VERSHM_OPTIMISTIC_FORCE_INCREMENT,
                       LOCK_TIMEOUT_MS);
}

/* The keys of one transaction. */
struct choice {
    uint32_t keys[TXN_KEYS];
    vershm_bytes names[TXN_KEYS];
    size_t count;
};

static vershm_status txn_lock_any(vershm_txn *txn, struct op *op, const struct choice *choice,
                                  vershm_lock_mode mode)
{
    size_t index;
    vershm_status status = vershm_lock_any(txn, choice->names, choice->count, mode, &index);
    if (status == VERSHM_OK)
        op_log(op, ACCESS_READ, choice->keys[index], UNKNOWN_VERSION, NO_OP);
    for (size_t i = 0; status == VERSHM_NOT_FOUND && i < choice->count; i++)
        op_log(op, ACCESS_READ, choice->keys[i], VERSHM_ABSENT, NO_OP);
    return status == VERSHM_NOT_FOUND ? VERSHM_OK : status;
}

static vershm_status txn_lock(struct mixer *mixer, vershm_txn *txn, struct op *op,
                              const struct choice *choice)
{
    enum { ONE_BY_ONE, ALL, ANY, NAME, WAYS };
    vershm_lock_mode mode = draw(mixer, 2) ? VERSHM_PESSIMISTIC_READ : VERSHM_PESSIMISTIC_WRITE;
    vershm_status status = VERSHM_OK;
    switch (draw(mixer, WAYS)) {
    case ONE_BY_ONE:
        for (size_t i = 0; i < choice->count && status == VERSHM_OK; i++)
            status = vershm_lock(txn, choice->names[i], mode, LOCK_TIMEOUT_MS);
        return status;
    case ALL:
        return vershm_lock_all(txn, choice->names, choice->count, mode, LOCK_TIMEOUT_MS);
    case ANY:
        return txn_lock_any(txn, op, choice, mode);
    default:
        return vershm_lock_name(txn, key_bytes(0), mode, LOCK_TIMEOUT_MS);
    }
}

/* A write of a record that exists makes the next version, and so shows which one it found. */
static void log_committed_version(struct op *op, struct access *write, uint64_t version)
{
    write->version = version;
    for (struct access *at = op->accesses; at < op->accesses + op->access_count; at++) {
        if (at->kind == ACCESS_READ && at->key == write->key && at->version == UNKNOWN_VERSION) {
            must_say(version > 1, "a commit created key %u, which it was told exists", at->key);
            at->version = version - 1;
        }
    }
}

static vershm_status txn_commit(vershm_txn *txn, struct op *op)
{
    struct access *writes[MAX_ACCESSES];
    vershm_bytes written[MAX_ACCESSES];
    uint64_t versions[MAX_ACCESSES];
    size_t count = 0;
    for (struct access *at = op->accesses; at < op->accesses + op->access_count; at++) {
        if (at->kind == ACCESS_WRITE) {
            writes[count] = at;
            written[count++] = key_bytes(at->key);
        }
    }
    op->outcome = OUTCOME_IN_DOUBT;
    vershm_status status = vershm_commit_versions(txn, written, count, versions);
    for (size_t i = 0; i < count && status == VERSHM_OK; i++)
        log_committed_version(op, writes[i], versions[i]);
    return status;
}

static struct choice draw_distinct_keys(struct mixer *mixer)
{
    struct choice choice = {0};
    for (size_t draws = 0; draws < TXN_KEYS; draws++) {
        size_t at = 0;
        uint32_t key = choice.keys[choice.count] = draw_key(mixer);
        choice.names[choice.count] = key_bytes(key);
        while (choice.keys[at] != key)
            at++;
        choice.count += at == choice.count;
    }
    return choice;
}

static vershm_status txn_work(struct mixer *mixer, vershm_txn *txn, struct op *op)
{
    struct choice choice = draw_distinct_keys(mixer);
    vershm_status status = VERSHM_OK;
    mixer->may_be_victim = false;
    if (mixer->mix == MIX_WITH_LOCKS && draw(mixer, 2))
        status = txn_lock(mixer, txn, op, &choice);
    else if (draw(mixer, 8) == 0)
        status = txn_lock_any(txn, op, &choice, VERSHM_OPTIMISTIC);
    for (size_t i = 0; i < choice.count && status == VERSHM_OK; i++) {
        status = txn_touch(mixer, txn, op, choice.keys[i]);
        meddle(mixer, choice.keys[draw(mixer, (uint32_t)choice.count)]);
    }
    return status;
}

static void step_transact(struct mixer *mixer)
{
    struct op *op = op_begin(mixer->history);
    vershm_txn *txn;
    must_ok(vershm_begin(mixer->db, &txn));
    vershm_status status = txn_work(mixer, txn, op);
    if (status == VERSHM_OK && draw(mixer, 20) == 0)
        status = VERSHM_CONFLICT; /* A change of mind. */
    if (status == VERSHM_OK)
        status = txn_commit(txn, op);
    else
        vershm_abort(txn);
    end_write(mixer, op, status);
}

struct refusal {
    struct mixer *mixer;
    struct op *op;
};

static vershm_status work_then_refuse(vershm_txn *txn, void *context)
{
    const struct refusal *refusal = context;
    vershm_status status = txn_work(refusal->mixer, txn, refusal->op);
    return status == VERSHM_OK ? VERSHM_CANCELLED : status;
}

static void step_refuse(struct mixer *mixer)
{
    struct refusal refusal = {mixer, op_begin(mixer->history)};
    vershm_retry once = VERSHM_RETRY_INIT;
    once.max_attempts = 1;
    vershm_status status = vershm_transact(mixer->db, work_then_refuse, &refusal, &once);
    must(status != VERSHM_OK);
    if (status == VERSHM_CANCELLED)
        op_end(mixer->history, refusal.op, OUTCOME_DECLINED);
    else
        end_write(mixer, refusal.op, status);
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
}

void mixer_write_hot_records(struct mixer *mixer)
{
    for (uint32_t key = 0; key < HOT_KEYS; key++)
        must_ok(put(mixer, key, get_alone(mixer, key, OUTCOME_NO_EFFECT)));

    struct op *op = op_begin(mixer->history);
    vershm_txn *txn;
    must_ok(vershm_begin(mixer->db, &txn));
    for (uint32_t key = 0; key < HOT_KEYS; key++)
        must_ok(txn_put(mixer, txn, op, key, VERSHM_ANY));
    must_ok(txn_commit(txn, op));
    op_end(mixer->history, op, OUTCOME_COMMITTED);
}

struct mixer mixer_open(enum mix mix, uint32_t op_limit)
{
    for (uint32_t key = 0; key < KEYS; key++) {
        keys[key].group = key >= FIRST_COUNTER && key < FIRST_COLD ? 'n' : 'v';
        memcpy(keys[key].number, &key, sizeof key);
    }
    return (struct mixer){
        .db = store_open_waiting(mix == MIX_LOCK_FREE ? VERSHM_NOWAIT : LOCK_TIMEOUT_MS),
        .history = history_new(op_limit + SPARE_OPS + KEYS),
        .mix = mix,
        .op_limit = op_limit,
        .random = rng_new(0),
    };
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

    uint64_t records = 0;
    for (uint32_t key = 0; key < KEYS; key++)
        records += get_alone(mixer, key, OUTCOME_FINAL) != VERSHM_ABSENT;
    history_must_be_sound(mixer->history);
    must_eq(must_be_clean(mixer->db).records, records);
    mixer_write_hot_records(mixer);

    store_finish(mixer->db);
    must_eq(unlink(store_path()), 0);
    history_free(mixer->history);
    return in_doubt;
}
