/* Seeded random operations, each judged against a plain array of what the store should hold. */
#include "harness/fixtures.h"

enum { MOST_KEYS = 5000, MOST_TXN_STEPS = 12 };

typedef struct entry {
    bool exists;
    size_t size;
    uint64_t tag;
    uint64_t version; /* The last that it had, if it does not exist. */
} entry;

typedef struct model {
    vershm *db;
    rng random;
    size_t keys;
    size_t largest_value;
    entry entries[MOST_KEYS];
} model;

/* What an open transaction has done with one key. */
typedef struct draft {
    size_t n;
    entry view;
    bool read, written, locked, forced;
} draft;

/* Valid until the next call. It begins with its number, and its length follows from that. */
static vershm_bytes key_of(size_t n)
{
    static char bytes[VERSHM_MAX_KEY_SIZE];
    return payload_fill(bytes, 8 + (n % 16 ? n % 24 : n * 37 % (sizeof bytes - 7)), n);
}

static uint64_t pick(model *m, uint64_t bound)
{
    return rng_below(&m->random, bound);
}

static uint64_t version_of(const entry *record)
{
    return record->exists ? record->version : VERSHM_ABSENT;
}

/* Each power of two is as likely as the next. */
static entry random_value(model *m)
{
    size_t size = pick(m, 1 + (m->largest_value >> pick(m, 14)));
    return (entry){.exists = true, .size = size, .tag = rng_next(&m->random)};
}

static vershm_bytes bytes_of(const entry *record)
{
    return payload_fill(scratch(), record->size, record->tag);
}

static uint64_t random_expectation(model *m, const entry *record)
{
    const uint64_t choices[] = {VERSHM_ANY,         VERSHM_ANY,    version_of(record),
                                version_of(record), VERSHM_ABSENT, record->version,
                                record->version + 1};
    return choices[pick(m, COUNT_OF(choices))];
}

static vershm_status predict(const entry *record, uint64_t expected, bool deleting)
{
    if (expected != VERSHM_ANY && expected != version_of(record))
        return VERSHM_STALE;
    return deleting && !record->exists ? VERSHM_NOT_FOUND : VERSHM_OK;
}

static void apply(entry *record, entry next, uint64_t reported_version)
{
    if (!next.exists)
        must_eq(reported_version, VERSHM_ABSENT);
    else if (record->exists)
        must_eq(reported_version, record->version + 1);
    else
        must_ge(reported_version, record->version + 1);
    next.version = next.exists ? reported_version : record->version;
    *record = next;
}

static void must_have_read(vershm_status status, const vershm_info *info, const entry *record)
{
    must_give(status, record->exists ? VERSHM_OK : VERSHM_NOT_FOUND);
    if (record->exists) {
        must_eq(info->size, record->size);
        must(payload_matches(scratch(), record->size, record->tag));
    }
}

static void plain_get(model *m, size_t n)
{
    vershm_info info;
    const entry *record = &m->entries[n];
    must_have_read(vershm_get(m->db, key_of(n), scratch(), m->largest_value, &info), &info, record);
    must(!record->exists || info.version == record->version);
}

static void plain_write(model *m, size_t n, entry next, uint64_t expected)
{
    entry *record = &m->entries[n];
    uint64_t version;
    vershm_status status = next.exists
                               ? vershm_put(m->db, key_of(n), bytes_of(&next), expected, &version)
                               : vershm_delete(m->db, key_of(n), expected, &version);
    must_give(status, predict(record, expected, !next.exists));
    if (status == VERSHM_OK)
        apply(record, next, version);
    else if (status == VERSHM_STALE)
        must_eq(version, version_of(record));
}

static entry random_change(model *m)
{
    return pick(m, 3) ? random_value(m) : (entry){.exists = false};
}

static void txn_write(model *m, vershm_txn *txn, draft *d)
{
    entry next = random_change(m);
    uint64_t expected = d->written ? VERSHM_ANY : random_expectation(m, &d->view);
    vershm_status status = next.exists
                               ? vershm_txn_put(txn, key_of(d->n), bytes_of(&next), expected)
                               : vershm_txn_delete(txn, key_of(d->n), expected);
    must_give(status, predict(&d->view, expected, !next.exists));
    d->read |=
        !d->written && (status == VERSHM_OK ? expected != VERSHM_ANY : status == VERSHM_NOT_FOUND);
    if (status == VERSHM_OK) {
        d->view = next;
        d->written = true;
    }
}

static void txn_step(model *m, vershm_txn *txn, draft *d)
{
    uint64_t choice = pick(m, 6);
    if (choice < 3) {
        txn_write(m, txn, d);
    } else if (choice < 5) {
        vershm_info info;
        must_have_read(vershm_txn_get(txn, key_of(d->n), scratch(), m->largest_value, &info), &info,
                       &d->view);
        must(!d->view.exists || info.version == version_of(&m->entries[d->n]));
        d->read |= !d->written;
    } else {
        vershm_lock_mode mode = (vershm_lock_mode)(1 + pick(m, 5));
        must_ok(vershm_lock(txn, key_of(d->n), mode, VERSHM_NOWAIT));
        d->locked |= mode >= SHARED;
        d->forced |=
            mode == VERSHM_OPTIMISTIC_FORCE_INCREMENT || mode == VERSHM_PESSIMISTIC_FORCE_INCREMENT;
    }
}

static void commit_drafts(model *m, vershm_txn *txn, const draft *drafts, size_t count)
{
    must_ok(vershm_commit(txn));
    for (const draft *d = drafts; d < drafts + count; d++) {
        vershm_info info;
        bool found = vershm_get(m->db, key_of(d->n), NULL, 0, &info) != VERSHM_NOT_FOUND;
        if (d->written || d->forced)
            apply(&m->entries[d->n], d->view, found ? info.version : VERSHM_ABSENT);
    }
}

/* Commits, aborts, or loses to a plain write of something that it read. */
static void random_transaction(model *m)
{
    draft drafts[MOST_TXN_STEPS] = {{0}};
    size_t count = 1 + pick(m, MOST_TXN_STEPS / 2), first = pick(m, m->keys);
    for (size_t i = 0; i < count; i++) {
        size_t n = (first + i) % m->keys;
        drafts[i] = (draft){.n = n, .view = m->entries[n]};
    }
    vershm_txn *txn = begin(m->db);
    for (uint64_t steps = pick(m, MOST_TXN_STEPS); steps > 0; steps--)
        txn_step(m, txn, &drafts[pick(m, count)]);

    uint64_t ending = pick(m, 5);
    if (ending == 0) {
        vershm_abort(txn);
    } else if (ending == 1 && drafts[0].read && !drafts[0].locked) {
        plain_write(m, first, random_value(m), VERSHM_ANY);
        must_give(vershm_commit(txn), VERSHM_CONFLICT);
    } else {
        commit_drafts(m, txn, drafts, count);
    }
    for (size_t i = 0; i < count; i++)
        plain_get(m, drafts[i].n);
}

static vershm_status compare_record(vershm_bytes key, vershm_bytes value, uint64_t version,
                                    void *context)
{
    const model *m = context;
    must_lie_in(payload_tag(key.data), 0, m->keys - 1);
    const entry *record = &m->entries[payload_tag(key.data)];
    must_eq(version, version_of(record));
    must(value.size == record->size && payload_matches(value.data, value.size, record->tag));
    return VERSHM_OK;
}

static void compare_all(model *m)
{
    uint64_t existing = 0;
    for (size_t n = 0; n < m->keys; n++)
        existing += m->entries[n].exists;
    must_ok(vershm_scan(m->db, vershm_str(""), compare_record, m));
    must_eq(count_records(m->db, ""), existing);
    must_eq(must_be_clean(m->db).records, existing);
}

static void run_model(size_t keys, size_t largest_value, unsigned operations)
{
    model *m = shared_alloc(sizeof *m);
    *m = (model){
        .db = store_open(), .random = rng_new(keys), .keys = keys, .largest_value = largest_value};
    for (unsigned done = 1; done <= operations; done++) {
        size_t n = pick(m, keys);
        uint64_t choice = pick(m, 10);
        if (choice < 2)
            plain_get(m, n);
        else if (choice < 7)
            plain_write(m, n, random_change(m), random_expectation(m, &m->entries[n]));
        else
            random_transaction(m);

        if (done % (operations / 10) != 0)
            continue;
        compare_all(m);
        if (pick(m, 2))
            must_ok(vershm_reclaim(m->db));
        if (pick(m, 2)) {
            vershm_close(m->db);
            m->db = store_open();
        }
    }
    store_finish(m->db);
}

Test(model, few_keys)
{
    run_model(8, 2 * KIB, SCALED(100000));
}

Test(model, many_keys)
{
    run_model(MOST_KEYS, 8 * KIB, SCALED(100000));
}

Test(model, large_values)
{
    run_model(24, 4 * MIB, 400);
}
