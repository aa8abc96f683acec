#include "calls.h"

enum { MAX_TXN_KEYS = 16 };

static struct {
    vershm_txn *handle;
    bool doomed;
    bool may_conflict; /* It has read a key that it had not locked. */
    uint64_t locked;
    uint64_t touched;
    uint32_t count;
    struct access accesses[MAX_TXN_KEYS];
} txn;

void txn_begin(void)
{
    memset(&txn, 0, sizeof txn);
    must_ok(vershm_begin(own_handle(), &txn.handle));
}

static struct access *access_to(uint32_t key)
{
    for (uint32_t i = 0; i < txn.count; i++)
        if (txn.accesses[i].key == key)
            return &txn.accesses[i];
    must(txn.count < MAX_TXN_KEYS && key < 64);
    txn.touched |= bit_of(key);
    txn.accesses[txn.count].key = key;
    return &txn.accesses[txn.count++];
}

static void note_read(uint32_t key)
{
    txn.may_conflict |= !(txn.locked & bit_of(key));
}

static void note_status(vershm_status status, uint64_t keys)
{
    if (status != VERSHM_CONFLICT || !txn.may_conflict)
        must_be_excused(status, keys);
    txn.doomed |= status == VERSHM_CONFLICT || status == VERSHM_DEADLOCK;
}

void txn_get(uint32_t key)
{
    struct access read;
    if (txn.doomed)
        return;
    if (record_get(txn.handle, key, &read) == VERSHM_CONFLICT) {
        note_status(VERSHM_CONFLICT, 0);
        return;
    }
    note_read(key);
    read.effect = access_to(key)->effect;
    *access_to(key) = read;
}

void txn_put(uint32_t key, size_t size)
{
    if (!txn.doomed)
        must_ok(vershm_txn_put(txn.handle, key_name(key), fresh_value(access_to(key), size),
                               VERSHM_ANY));
}

void txn_delete(uint32_t key)
{
    if (txn.doomed)
        return;
    vershm_status status = vershm_txn_delete(txn.handle, key_name(key), VERSHM_ANY);
    if (status == VERSHM_NOT_FOUND) {
        note_read(key);
        must_eq(access_to(key)->seen_value, 0);
        access_to(key)->seen = SEEN_RECORD;
    } else {
        must_ok(status);
        access_to(key)->effect = EFFECT_DELETE;
    }
}

static void note_lock(uint32_t key, vershm_lock_mode mode)
{
    if (mode >= VERSHM_PESSIMISTIC_READ)
        txn.locked |= bit_of(key);
    else
        note_read(key);
    bool forced =
        mode == VERSHM_OPTIMISTIC_FORCE_INCREMENT || mode == VERSHM_PESSIMISTIC_FORCE_INCREMENT;
    if (forced && access_to(key)->effect == EFFECT_NONE)
        access_to(key)->effect = EFFECT_RAISE;
}

/* A request for locks changes no record, and is in the history only to be read by people. */
static void end_request(struct event *event, vershm_status status, uint64_t keys,
                        vershm_lock_mode mode)
{
    history_end(event, status);
    note_status(status, keys);
    for (; status == VERSHM_OK && keys; keys &= keys - 1)
        note_lock(lowest_bit(keys), mode);
}

void txn_lock(uint32_t key, vershm_lock_mode mode, int32_t timeout_ms)
{
    if (txn.doomed)
        return;
    struct event *event = history_begin("lock", EVENT_VOID);
    history_set(event, &(struct access){.key = key}, 1);
    end_request(event, vershm_lock(txn.handle, key_name(key), mode, timeout_ms), bit_of(key), mode);
}

static const vershm_bytes *first_keys(void)
{
    static vershm_bytes names[MAX_TXN_KEYS];
    for (uint32_t key = 0; key < MAX_TXN_KEYS; key++)
        names[key] = key_name(key);
    return names;
}

void txn_lock_all(uint32_t key_count, vershm_lock_mode mode, int32_t timeout_ms)
{
    if (txn.doomed)
        return;
    struct event *event = history_begin("lock_all", EVENT_VOID);
    vershm_status status = vershm_lock_all(txn.handle, first_keys(), key_count, mode, timeout_ms);
    end_request(event, status, bit_of(key_count) - 1, mode);
}

void txn_lock_any(uint32_t key_count, vershm_lock_mode mode)
{
    size_t key = 0;
    if (txn.doomed)
        return;
    struct event *event = history_begin("lock_any", EVENT_VOID);
    vershm_status status = vershm_lock_any(txn.handle, first_keys(), key_count, mode, &key);
    if (status == VERSHM_NOT_FOUND)
        history_end(event, status);
    else
        end_request(event, status,
                    status == VERSHM_OK ? bit_of((uint32_t)key) : bit_of(key_count) - 1, mode);
}

void txn_lock_name(uint32_t name, vershm_lock_mode mode, int32_t timeout_ms)
{
    if (txn.doomed)
        return;
    struct event *event = history_begin("lock_name", EVENT_VOID);
    vershm_status status = vershm_lock_name(txn.handle, key_name(name), mode, timeout_ms);
    history_end(event, status);
    note_status(status, bit_of(name));
}

void txn_abort(void)
{
    struct event *event = history_begin("abort", EVENT_VOID);
    vershm_abort(txn.handle);
    history_end(event, VERSHM_OK);
}

void txn_commit(void)
{
    if (txn.doomed) {
        txn_abort();
        return;
    }
    vershm_bytes names[MAX_TXN_KEYS];
    uint64_t versions[MAX_TXN_KEYS];
    for (uint32_t i = 0; i < txn.count; i++)
        names[i] = key_name(txn.accesses[i].key);
    struct event *event = history_begin("commit", EVENT_ATOMIC);
    history_set(event, txn.accesses, txn.count);
    vershm_status status = vershm_commit_versions(txn.handle, names, txn.count, versions);
    history_end(event, status);
    note_status(status, txn.touched);
    if (status != VERSHM_OK)
        event->kind = EVENT_VOID;
    for (uint32_t i = 0; status == VERSHM_OK && i < txn.count; i++)
        event->accesses[i].version = (uint32_t)versions[i];
}
