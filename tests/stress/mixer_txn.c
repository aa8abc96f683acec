/* The mixer's transactions. */
#include "mixer_parts.h"
#include "wall_clock.h"

static vershm_status txn_put(struct mixer *mixer, vershm_txn *txn, struct op *op, uint32_t key,
                             uint64_t read_version)
{
    int64_t deadline_ms = draw_deadline(mixer, key);
    /* After the transaction's own delete of a coupon, there is none to keep. */
    if (deadline_ms == VERSHM_KEEP_EXPIRY && key < COUPONS)
        deadline_ms = VERSHM_NO_EXPIRY;
    op_log_until(op, ACCESS_WRITE, key, successor(read_version), op_name(mixer->history, op),
                 deadline_ms);
    vershm_bytes bytes = draw_value(mixer, op);
    return deadline_ms == VERSHM_NO_EXPIRY
               ? vershm_txn_put(txn, key_bytes(key), bytes, VERSHM_ANY)
               : vershm_txn_put_until(txn, key_bytes(key), bytes, VERSHM_ANY, deadline_ms);
}

static bool was_told_of(const struct op *op, uint32_t key)
{
    for (const struct access *at = op->accesses; at < op->accesses + op->access_count; at++)
        if (at->key == key && at->kind != ACCESS_LOCK)
            return true;
    return false;
}

/* Now and then a plain write comes between two calls of a transaction. Other processes' writes do
 * that too, but seldom on a machine that has no core to spare. */
void meddle(struct mixer *mixer, uint32_t key)
{
    pass_time(mixer);
    if (draw(mixer, 16) != 0)
        return;
    (draw(mixer, 2) ? plain_update : plain_erase)(mixer, key);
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
    /* Its own write can expire before it is committed. */
    int64_t deadline_ms = op->accesses[op->access_count - 1].deadline_ms;
    if (status == VERSHM_NOT_FOUND && deadline_ms != VERSHM_KEEP_EXPIRY &&
        deadline_ms <= wall_clock_ms())
        return VERSHM_OK;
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

vershm_status txn_touch(struct mixer *mixer, vershm_txn *txn, struct op *op, uint32_t key)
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
    op_log_until(op, ACCESS_WRITE, key, seen->version + 1, seen->tag, VERSHM_KEEP_EXPIRY);
    bool locks = mixer->mix == MIX_WITH_LOCKS && draw(mixer, 2);
    if (locks)
        op_log(op, ACCESS_LOCK, key, UNKNOWN_VERSION, NO_OP);
    vershm_lock_mode mode =
        locks ? VERSHM_PESSIMISTIC_FORCE_INCREMENT : VERSHM_OPTIMISTIC_FORCE_INCREMENT;
    vershm_status status;
    repeat_until_done(mixer, status, vershm_lock(txn, key_bytes(key), mode, LOCK_TIMEOUT_MS));
    return status;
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
    uint32_t way = draw(mixer, WAYS);
    for (size_t i = 0; i < choice->count && way != NAME; i++)
        op_log(op, ACCESS_LOCK, choice->keys[i], UNKNOWN_VERSION, NO_OP);
    switch (way) {
    case ONE_BY_ONE:
        for (size_t i = 0; i < choice->count && status == VERSHM_OK; i++)
            repeat_until_done(mixer, status,
                              vershm_lock(txn, choice->names[i], mode, LOCK_TIMEOUT_MS));
        return status;
    case ALL:
        repeat_until_done(
            mixer, status,
            vershm_lock_all(txn, choice->names, choice->count, mode, LOCK_TIMEOUT_MS));
        return status;
    case ANY:
        return txn_lock_any(txn, op, choice, mode);
    default:
        repeat_until_done(mixer, status,
                          vershm_lock_name(txn, key_bytes(0), mode, LOCK_TIMEOUT_MS));
        return status;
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

vershm_status txn_commit(struct mixer *mixer, vershm_txn *txn, struct op *op)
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
    op->commit_ms = wall_clock_ms();
    op->outcome = OUTCOME_IN_DOUBT;
    vershm_status status;
    repeat_until_done(mixer, status, vershm_commit_versions(txn, written, count, versions));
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

void step_transact(struct mixer *mixer)
{
    struct op *op = op_begin(mixer->history);
    vershm_txn *txn;
    must_ok(vershm_begin(mixer->db, &txn));
    vershm_status status = txn_work(mixer, txn, op);
    if (status == VERSHM_OK && draw(mixer, 20) == 0)
        status = VERSHM_CONFLICT; /* A change of mind. */
    if (status == VERSHM_OK)
        status = txn_commit(mixer, txn, op);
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

void step_refuse(struct mixer *mixer)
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

void mixer_write_hot_records(struct mixer *mixer)
{
    for (uint32_t key = 0; key < HOT_KEYS; key++) {
        vershm_status status = plain_put(mixer, key, get_alone(mixer, key, OUTCOME_NO_EFFECT));
        /* In making room, a write can evict the record that it was to replace. */
        if (status == VERSHM_STALE && mixer->history->evicts)
            status = plain_put(mixer, key, VERSHM_ABSENT);
        must_ok(status);
    }

    struct op *op = op_begin(mixer->history);
    vershm_txn *txn;
    must_ok(vershm_begin(mixer->db, &txn));
    for (uint32_t key = 0; key < HOT_KEYS; key++)
        must_ok(txn_put(mixer, txn, op, key, VERSHM_ANY));
    must_ok(txn_commit(mixer, txn, op));
    op_end(mixer->history, op, OUTCOME_COMMITTED);
}
