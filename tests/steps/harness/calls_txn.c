#include "harness/calls.h"

enum { MAX_TXN_KEYS = 16, MAX_RESULTS = 128 };

/* The masks have a bit for each key. */
static struct {
    vershm_txn *handle;
    bool doomed;
    uint64_t read;  /* While it had not locked them. */
    uint64_t found; /* The same, but only a delete's success says that they exist. */
    uint64_t locked;
    uint64_t touched;
    uint32_t result_count;
    struct access results[MAX_RESULTS]; /* What its calls have told of the store. */
    uint32_t count;
    struct access
        accesses[MAX_TXN_KEYS]; /* What its commit does to each key that it got or wrote. */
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

static enum effect own_write(uint32_t key)
{
    enum effect effect = txn.touched & bit_of(key) ? access_to(key)->effect : EFFECT_NONE;
    return effect == EFFECT_RAISE ? EFFECT_NONE : effect;
}

static void note_read(uint32_t key)
{
    txn.read |= bit_of(key) & ~txn.locked;
}

static void note_result(struct access result)
{
    must(txn.result_count < MAX_RESULTS);
    txn.results[txn.result_count++] = result;
}

static void note_version(uint32_t key, enum seen seen, uint64_t version)
{
    note_read(key);
    note_result((struct access){key, seen, .seen_version = (uint32_t)version});
}

/* Returns whether the transaction can go on. */
static bool note_status(vershm_status status, uint64_t keys)
{
    if (status != VERSHM_CONFLICT || !(txn.read | txn.found))
        must_be_excused(status, keys);
    if (status == VERSHM_DEADLOCK)
        history_release_locks();
    txn.doomed |= status == VERSHM_CONFLICT || status == VERSHM_DEADLOCK;
    return !txn.doomed;
}

/* If all that a transaction relies on is that one record exists, a conflict says that it is gone.
 */
static void end_call(struct event *event, vershm_status status)
{
    if (status == VERSHM_CONFLICT && !txn.read && __builtin_popcountll(txn.found) == 1) {
        event->kind = EVENT_READS;
        history_set(event, &(struct access){lowest_bit(txn.found), .seen = SEEN_RECORD}, 1);
    }
    history_end(event, status);
}

static void get_own_put(uint32_t key)
{
    static unsigned char bytes[CHUNKED];
    vershm_info info;
    vershm_status status = vershm_txn_get(txn.handle, key_name(key), bytes, sizeof bytes, &info);
    if (!note_status(status, 0))
        return;
    must(payload_matches(bytes, info.size, access_to(key)->value));
    note_version(key, SEEN_VERSION, info.version);
}

void txn_get(uint32_t key)
{
    struct access read;
    if (txn.doomed)
        return;
    if (own_write(key) == EFFECT_PUT) {
        get_own_put(key);
    } else if (own_write(key) == EFFECT_DELETE) {
        must_give(vershm_txn_get(txn.handle, key_name(key), NULL, 0, &(vershm_info){0}),
                  VERSHM_NOT_FOUND);
    } else if (record_get(txn.handle, key, &read) == VERSHM_CONFLICT) {
        note_status(VERSHM_CONFLICT, 0);
    } else {
        note_read(key);
        note_result(read);
        access_to(key); /* So that the commit tells its version. */
    }
}

/* A call has said whether the key exists, as the transaction sees it. */
static void note_existence(uint32_t key, bool exists)
{
    if (own_write(key) != EFFECT_NONE)
        must_eq(exists, own_write(key) == EFFECT_PUT);
    else if (exists)
        note_result((struct access){key, .seen = SEEN_PRESENT});
    else
        note_version(key, SEEN_VERSION, VERSHM_ABSENT);
}

void txn_probe(uint32_t key)
{
    if (txn.doomed)
        return;
    vershm_status status = vershm_txn_get(txn.handle, key_name(key), NULL, 0, NULL);
    if (status != VERSHM_TOO_SMALL && status != VERSHM_NOT_FOUND) {
        must(!note_status(status, 0) && own_write(key) == EFFECT_NONE);
        return;
    }
    if (own_write(key) == EFFECT_NONE)
        note_read(key);
    note_existence(key, status == VERSHM_TOO_SMALL);
}

/* Returns whether the call got past its check of the version. */
static bool note_expectation(uint32_t key, uint64_t expected, vershm_status status)
{
    if (status == VERSHM_CONFLICT)
        return note_status(status, 0);
    if (expected == VERSHM_ANY || (expected == VERSHM_ABSENT && own_write(key) == EFFECT_DELETE))
        must(status != VERSHM_STALE);
    else
        note_version(key, status == VERSHM_STALE ? SEEN_OTHER : SEEN_VERSION, expected);
    return status != VERSHM_STALE;
}

static void put_in_txn(uint32_t key, size_t size, uint64_t expected, uint16_t ttl)
{
    if (txn.doomed)
        return;
    struct access write = {.key = key, .deadline = deadline_in(ttl)};
    if (ttl == KEEP && own_write(key) != EFFECT_NONE)
        write.deadline = access_to(key)->deadline;
    vershm_bytes value = fresh_value(&write, size);
    vershm_status status =
        ttl == FOREVER
            ? vershm_txn_put(txn.handle, key_name(key), value, expected)
            : vershm_txn_put_ttl(txn.handle, key_name(key), value, expected, ttl_in_ms(ttl));
    if (!note_expectation(key, expected, status))
        return;
    must_ok(status);
    *access_to(key) = write;
}

void txn_put_expecting(uint32_t key, size_t size, uint64_t expected)
{
    put_in_txn(key, size, expected, FOREVER);
}

void txn_put_for(uint32_t key, size_t size, uint16_t ttl)
{
    put_in_txn(key, size, VERSHM_ANY, ttl);
}

void txn_put(uint32_t key, size_t size)
{
    txn_put_expecting(key, size, VERSHM_ANY);
}

void txn_delete_expecting(uint32_t key, uint64_t expected)
{
    if (txn.doomed)
        return;
    vershm_status status = vershm_txn_delete(txn.handle, key_name(key), expected);
    if (!note_expectation(key, expected, status))
        return;
    note_existence(key, status != VERSHM_NOT_FOUND);
    if (status == VERSHM_NOT_FOUND)
        return;
    must_ok(status);
    if (own_write(key) == EFFECT_NONE)
        txn.found |= bit_of(key) & ~txn.locked;
    *access_to(key) = (struct access){key, .effect = EFFECT_DELETE};
}

void txn_delete(uint32_t key)
{
    txn_delete_expecting(key, VERSHM_ANY);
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

/* A request for locks changes no record. */
static struct event *begin_request(const char *name, uint64_t keys, vershm_lock_mode mode)
{
    struct event *event = history_begin(name, EVENT_VOID);
    if (mode >= VERSHM_PESSIMISTIC_READ)
        history_ask_locks(keys, mode == VERSHM_PESSIMISTIC_READ);
    return event;
}

static void end_request(struct event *event, vershm_status status, uint64_t keys,
                        vershm_lock_mode mode)
{
    end_call(event, status);
    note_status(status, keys);
    if (status == VERSHM_OK && mode >= VERSHM_PESSIMISTIC_READ)
        history_grant_locks(keys);
    for (; status == VERSHM_OK && keys; keys &= keys - 1)
        note_lock(lowest_bit(keys), mode);
}

void txn_lock(uint32_t key, vershm_lock_mode mode, int32_t timeout_ms)
{
    if (txn.doomed)
        return;
    struct event *event = begin_request("lock", bit_of(key), mode);
    history_set(event, &(struct access){.key = key}, 1);
    vershm_status status;
    repeat_until_done(status, vershm_lock(txn.handle, key_name(key), mode, timeout_ms));
    end_request(event, status, bit_of(key), mode);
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
    struct event *event = begin_request("lock_all", bit_of(key_count) - 1, mode);
    vershm_status status;
    repeat_until_done(status,
                      vershm_lock_all(txn.handle, first_keys(), key_count, mode, timeout_ms));
    end_request(event, status, bit_of(key_count) - 1, mode);
}

void txn_lock_any(uint32_t first, uint32_t key_count, vershm_lock_mode mode)
{
    size_t index = 0;
    if (txn.doomed)
        return;
    uint64_t keys = bit_of(first + key_count) - bit_of(first);
    struct event *event = begin_request("lock_any", keys, mode);
    vershm_status status =
        vershm_lock_any(txn.handle, first_keys() + first, key_count, mode, &index);
    if (status == VERSHM_NOT_FOUND) {
        history_end(event, status);
        for (uint32_t key = first; key < first + key_count; key++)
            note_existence(key, false);
    } else if (status == VERSHM_OK) {
        end_request(event, status, bit_of(first + (uint32_t)index), mode);
        note_existence(first + (uint32_t)index, true);
    } else {
        end_request(event, status, keys, mode);
    }
}

uint32_t txn_lock_next(struct stretch stretch, vershm_lock_mode mode, int32_t timeout_ms)
{
    if (txn.doomed)
        return KEYS;
    uint64_t keys = bit_of(stretch.end) - bit_of(stretch.first);
    vershm_range range = range_of(stretch);
    unsigned char name[VERSHM_MAX_KEY_SIZE];
    size_t size = 0;
    struct event *event = begin_request("lock_next", keys, mode);
    vershm_status status;
    repeat_until_done(status, vershm_lock_next(txn.handle, &range, mode, timeout_ms, name, &size));
    uint32_t key = status == VERSHM_OK ? key_number(vershm_mem(name, size)) : KEYS;
    bool found_none =
        status == VERSHM_NOT_FOUND || status == VERSHM_TIMEOUT || status == VERSHM_BUSY;
    if (status == VERSHM_OK || found_none)
        note_skipped(event, stretch, key, txn.touched | txn.locked);
    if (status == VERSHM_OK) {
        must(keys & ~txn.locked & bit_of(key));
        end_request(event, status, bit_of(key), mode);
        note_existence(key, true);
    } else if (found_none) {
        history_end(event, status);
    } else {
        end_request(event, status, keys, mode);
    }
    return key;
}

void txn_scan(struct stretch stretch)
{
    struct scanned scanned;
    must_le(stretch.end, MAX_TXN_STRETCH);
    if (txn.doomed)
        return;
    struct event *event = history_begin("txn_scan", EVENT_VOID);
    vershm_status status = scan_stretch(txn.handle, stretch, &scanned);
    history_end(event, status);
    /* For the range itself. It can conflict if each of its records is locked, and while it is read.
     */
    note_read(MAX_TXN_STRETCH);
    note_status(status, 0);
    for (const struct access *read = scanned.reads; read < scanned.reads + scanned.count; read++) {
        if (own_write(read->key) == EFFECT_NONE)
            note_result(*read);
        else
            must_eq(read->seen_value, access_to(read->key)->value);
    }
}

void txn_lock_name(uint32_t name, vershm_lock_mode mode, int32_t timeout_ms)
{
    if (txn.doomed)
        return;
    struct event *event = history_begin("lock_name", EVENT_VOID);
    vershm_status status;
    repeat_until_done(status, vershm_lock_name(txn.handle, key_name(name), mode, timeout_ms));
    history_end(event, status);
    note_status(status, bit_of(name));
}

void txn_abort(void)
{
    struct event *event = history_begin("abort", EVENT_VOID);
    vershm_abort(txn.handle);
    history_end(event, VERSHM_OK);
    history_release_locks();
}

void txn_close_context(void)
{
    struct event *event = history_begin("close", EVENT_VOID);
    close_context();
    history_end(event, VERSHM_OK);
    history_release_locks();
}

static enum footing footing_with(uint32_t access_count)
{
    bool writes = false;
    for (uint32_t i = 0; i < access_count; i++)
        writes |= txn.accesses[i].effect != EFFECT_NONE;
    if (txn.locked)
        return FOOTING_CLAIMS;
    bool several = __builtin_popcountll(txn.touched | txn.read) > 1;
    return !writes ? FOOTING_READ_ONLY : several ? FOOTING_CLAIMS : FOOTING_WRITE;
}

/* The results come first in the event, then this many of the transaction's accesses. */
static struct event *begin_ending(const char *name, uint32_t count)
{
    struct access all[MAX_RESULTS + MAX_TXN_KEYS];
    memcpy(all, txn.results, txn.result_count * sizeof *all);
    memcpy(all + txn.result_count, txn.accesses, count * sizeof *all);
    struct event *event = history_begin(name, EVENT_ATOMIC);
    history_set(event, all, txn.result_count + count);
    event->footing = footing_with(count);
    return event;
}

static void note_committed_version(struct access *access, uint64_t version)
{
    if (access->effect == EFFECT_NONE || (access->effect == EFFECT_RAISE && !version)) {
        access->seen = SEEN_VERSION;
        access->seen_version = (uint32_t)version;
    } else {
        must_eq(version == VERSHM_ABSENT, access->effect == EFFECT_DELETE);
        access->version = (uint32_t)version;
    }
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
    struct event *event = begin_ending("commit", txn.count);
    vershm_status status;
    repeat_until_done(status, vershm_commit_versions(txn.handle, names, txn.count, versions));
    if (status != VERSHM_OK)
        event->kind = EVENT_VOID;
    end_call(event, status);
    history_release_locks();
    note_status(status, txn.touched);
    for (uint32_t i = 0; status == VERSHM_OK && i < txn.count; i++)
        note_committed_version(&event->accesses[txn.result_count + i], versions[i]);
}

struct refusal {
    program *calls;
    struct event *event; /* NULL if the calls met a conflict or a deadlock. */
};

static vershm_status call_then_refuse(vershm_txn *handle, void *context)
{
    struct refusal *refusal = context;
    memset(&txn, 0, sizeof txn);
    txn.handle = handle;
    refusal->calls();
    if (txn.doomed)
        return VERSHM_CONFLICT;
    refusal->event = begin_ending("refusal", 0);
    return VERSHM_CANCELLED;
}

void txn_refuse_after(program *calls)
{
    struct refusal refusal = {.calls = calls};
    vershm_retry once = VERSHM_RETRY_INIT;
    once.max_attempts = 1;
    vershm_status status = vershm_transact(own_handle(), call_then_refuse, &refusal, &once);
    if (!refusal.event) {
        must_give(status, VERSHM_CONFLICT);
        history_release_locks();
        return;
    }
    if (status != VERSHM_CANCELLED) {
        must(!note_status(status, 0));
        refusal.event->kind = EVENT_VOID;
    }
    history_end(refusal.event, status);
    history_release_locks();
}
