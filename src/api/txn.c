/* The API's calls that begin, use and end a transaction. */
#include "api/txn.h"

#include "clients/contention.h"
#include "records/claim_list.h"
#include "txn/commit.h"

/* Tokens look like aligned pointers, but lie above any address that a program usually has. */
enum { TOKEN_STEP = 16, TOKEN_BATCH = TOKEN_STEP << 10 };

static uint64_t new_token(struct thread *thread)
{
    static _Atomic uint64_t next_batch = UINT64_C(1) << 48;
    if (unlikely(thread->next_token % TOKEN_BATCH == 0))
        thread->next_token = atomic_fetch_add(&next_batch, TOKEN_BATCH);
    uint64_t token = thread->next_token;
    thread->next_token += TOKEN_STEP;
    return token;
}

static struct txn *find_in_context(uint64_t token)
{
    struct context *context = context_of_token(token);
    if (!context)
        return NULL;
    session_come_back(&context->session);
    return &context->session.txn;
}

OUT_OF_LINE vershm_status txn_return_to_context(uint64_t token, vershm_status status)
{
    struct context *context = context_of_token(token);
    return context ? context_return(context, status) : status;
}

OUT_OF_LINE struct txn *txn_find_elsewhere(const vershm_txn *token)
{
    if (token_is_of_context((uintptr_t)token))
        return find_in_context((uintptr_t)token);
    session_notice_fork();
    struct session *session = token && this_thread() ? this_thread()->sessions : NULL;
    while (session && session->txn.token != (uintptr_t)token)
        session = session->next;
    return session ? &session->txn : NULL;
}

vershm_status refuse_txn(const vershm_txn *token, const struct txn *txn)
{
    if (!token)
        return fail(VERSHM_INVALID, "the transaction is NULL");
    if (!txn)
        return fail(VERSHM_INVALID, "the transaction has ended, or belongs to another thread or to "
                                    "the parent process");
    return fail(VERSHM_DEADLOCK,
                "the transaction was the victim of a deadlock, and lost its locks");
}

static vershm_status begin_txn(vershm *db, vershm_txn **txn)
{
    struct session *session;
    vershm_status status;
    if ((status = check_given(txn, "txn")) != VERSHM_OK ||
        (status = session_enter(db, TO_READ, &session)) != VERSHM_OK)
        return status;
    if (session->txn.state != TXN_CLOSED)
        return fail(VERSHM_INVALID, "%s already",
                    db->context ? "the context has a transaction open"
                                : "this thread has a transaction open on the handle");
    uint64_t token = db->context ? context_new_token(db->context) : new_token(session->thread);
    txn_begin(&session->txn, token);
    *txn = (vershm_txn *)token; /* NOLINT(performance-no-int-to-ptr): it is never followed. */
    return VERSHM_OK;
}

vershm_status vershm_begin(vershm *db, vershm_txn **txn)
{
    return session_return(db, begin_txn(db, txn));
}

/* A key's first get never conflicts, even with what another call has implied. The commit does. */
HOT vershm_status observe_get(struct txn *txn, struct item *item, const struct reading *reading)
{
    vershm_status status = txn_observe(txn, item, reading->exists, reading->version);
    if (unlikely(status != VERSHM_OK) && item->implied) {
        txn->stale = true;
        item->read = false;
        status = txn_observe(txn, item, reading->exists, reading->version);
    }
    item->implied = item->any_version = false;
    return status;
}

OUT_OF_LINE vershm_status txn_read_existence(struct txn *txn, struct item *item)
{
    struct key key = item_key(&txn->set, item);
    struct reading reading;
    bool first = !item->read;
    vershm_status status = record_look(txn->actor, &key, &reading);
    if (status == VERSHM_OK)
        status = txn_observe(txn, item, reading.exists, reading.version);
    if (status == VERSHM_OK && first) {
        item->implied = true;
        item->any_version = item->existed;
    }
    return status;
}

vershm_status txn_read_version(struct txn *txn, struct item *item)
{
    vershm_status status = txn_read_existence(txn, item);
    if (status == VERSHM_OK)
        item->implied = item->any_version = false;
    return status;
}

/* An own write shows under the record's version. Unless that is told, a blind write stays blind. */
static OUT_OF_LINE vershm_status read_own_write(struct txn *txn, struct item *item, void *buffer,
                                                size_t capacity, bool tells_version,
                                                struct reading *reading)
{
    *reading = (struct reading){0};
    if (!item_is_put(item))
        return VERSHM_NOT_FOUND;
    if (tells_version && (!item->read || item->any_version)) {
        struct key key = item_key(&txn->set, item);
        struct reading base;
        vershm_status status;
        if ((status = record_look(txn->actor, &key, &base)) != VERSHM_OK ||
            (status = observe_get(txn, item, &base)) != VERSHM_OK)
            return status;
    }
    *reading = (struct reading){item->existed ? item->version : VERSHM_ABSENT, item->value_size,
                                true, item->deadline_ms, 0};
    if (reading->size > capacity)
        return VERSHM_TOO_SMALL;
    bytes_copy(buffer, item_value(&txn->set, item).data, reading->size);
    return VERSHM_OK;
}

HOT vershm_status read_item(struct txn *txn, struct item *item, const struct key *key, void *buffer,
                            size_t capacity, bool tells_version, struct reading *reading)
{
    if (unlikely(item->write))
        return read_own_write(txn, item, buffer, capacity, tells_version, reading);
    vershm_status status = VERSHM_OK;
    uint64_t lock = item->hold.exclusive_entry;
    if (!lock ||
        !record_read_held(txn->actor, load_relaxed(&claim_list_entry(txn->actor, lock)->old),
                          buffer, capacity, reading))
        status = record_read(txn->actor, key, buffer, capacity, reading);
    if (unlikely(status != VERSHM_OK) && status != VERSHM_NOT_FOUND && status != VERSHM_TOO_SMALL)
        return status;
    vershm_status observed = observe_get(txn, item, reading);
    return unlikely(observed != VERSHM_OK) ? observed : status;
}

OUT_OF_LINE vershm_status txn_read_item(struct txn *txn, struct item *item, void *buffer,
                                        size_t capacity, struct reading *reading)
{
    struct key key = item_key(&txn->set, item);
    return read_item(txn, item, &key, buffer, capacity, true, reading);
}

HOT vershm_status get_in_txn(vershm_txn *txn_token, vershm_bytes key, void *buffer, size_t capacity,
                             vershm_info *info)
{
    struct txn *txn;
    struct key hashed;
    struct item *item;
    vershm_status status;
    if (unlikely((status = check_txn(txn_token, &txn)) != VERSHM_OK ||
                 (status = check_array(buffer, capacity, "buffer")) != VERSHM_OK ||
                 (status = check_key(txn->actor, key, 0, &hashed)) != VERSHM_OK))
        return status;
    /* Early enough to overlap with the miss of the get before this one. */
    if (txn->set.count && !txn->locks)
        index_prefetch(txn->actor, hashed.hash);
    if (unlikely((status = workset_get(&txn->set, &hashed, &item)) != VERSHM_OK))
        return status;
    struct reading reading;
    status = read_item(txn, item, &hashed, buffer, capacity, info, &reading);
    if (unlikely(status == VERSHM_CONFLICT))
        return status;
    return report_reading(txn->actor, status, key, capacity, &reading, info);
}

FLATTEN vershm_status vershm_txn_get(vershm_txn *txn, vershm_bytes key, void *buffer,
                                     size_t capacity, vershm_info *info)
{
    return txn_return(txn, get_in_txn(txn, key, buffer, capacity, info));
}

/* Compares `expected` with the record as it is now, which counts as a read of it. If an earlier
 * read differs, that one stays, and fails the commit. */
static vershm_status check_expected(struct txn *txn, struct item *item, uint64_t expected,
                                    bool erase)
{
    if (expected == VERSHM_ANY || (expected == VERSHM_ABSENT && item->write && !item_is_put(item)))
        return VERSHM_OK;
    struct key key = item_key(&txn->set, item);
    struct reading reading;
    vershm_status status = record_look(txn->actor, &key, &reading);
    if (status != VERSHM_OK)
        return status;
    if (!item->read || (item->any_version && reading.exists))
        (void)txn_observe(txn, item, reading.exists, reading.version);
    item->any_version = false;
    item->contradicted |= item->existed != reading.exists;
    if (reading_version(&reading) == expected)
        return VERSHM_OK;
    contention_count(txn->actor, key.hash);
    return fail_stale(key_bytes(&key), erase, expected, reading_version(&reading));
}

HOT vershm_status begin_write(struct txn *txn, vershm_bytes key, uint64_t expected, bool erase,
                              struct item **item)
{
    /* Most writes follow a read of their key. */
    if (!(*item = workset_recall(&txn->set, key))) {
        struct key hashed;
        vershm_status status;
        if (unlikely((status = check_key(txn->actor, key, 0, &hashed)) != VERSHM_OK ||
                     (status = workset_get(&txn->set, &hashed, item)) != VERSHM_OK))
            return status;
    }
    return check_expected(txn, *item, expected, erase);
}

HOT vershm_status put_in_txn(vershm_txn *txn_token, vershm_bytes key, vershm_bytes value,
                             uint64_t expected, int64_t deadline_ms)
{
    struct txn *txn;
    struct item *item;
    vershm_status status;
    if (unlikely((status = check_value(value)) != VERSHM_OK ||
                 (status = check_txn_writes(txn_token, &txn)) != VERSHM_OK ||
                 (status = check_deadline(txn->actor, deadline_ms)) != VERSHM_OK ||
                 (status = begin_write(txn, key, expected, false, &item)) != VERSHM_OK))
        return status;
    return workset_put(&txn->set, item, value, deadline_ms);
}

FLATTEN vershm_status vershm_txn_put(vershm_txn *txn, vershm_bytes key, vershm_bytes value,
                                     uint64_t expected)
{
    return txn_return(txn, put_in_txn(txn, key, value, expected, VERSHM_NO_EXPIRY));
}

vershm_status vershm_txn_put_until(vershm_txn *txn, vershm_bytes key, vershm_bytes value,
                                   uint64_t expected, int64_t expires_at_ms)
{
    return txn_return(txn,
                      put_in_txn(txn, key, value, expected, deadline_from_time(expires_at_ms)));
}

vershm_status vershm_txn_put_ttl(vershm_txn *txn, vershm_bytes key, vershm_bytes value,
                                 uint64_t expected, int64_t ttl_ms)
{
    return vershm_txn_put_until(txn, key, value, expected, deadline_from_ttl(ttl_ms));
}

static vershm_status delete_in_txn(vershm_txn *txn_token, vershm_bytes key, uint64_t expected)
{
    struct txn *txn;
    struct item *item;
    vershm_status status;
    if ((status = check_txn_writes(txn_token, &txn)) != VERSHM_OK ||
        (status = begin_write(txn, key, expected, true, &item)) != VERSHM_OK)
        return status;
    if (!item->write && !item->read && (status = txn_read_existence(txn, item)) != VERSHM_OK)
        return status;
    if (!(item->write ? item_is_put(item) : item->existed))
        return fail_missing(key);
    item->write = WRITE_ERASE;
    item->value_size = 0;
    return VERSHM_OK;
}

vershm_status vershm_txn_delete(vershm_txn *txn, vershm_bytes key, uint64_t expected)
{
    return txn_return(txn, delete_in_txn(txn, key, expected));
}

OUT_OF_LINE vershm_status txn_try_commit(const vershm_txn *token)
{
    struct txn *txn;
    vershm_status status = check_txn(token, &txn);
    if (status == VERSHM_OK)
        txn_end_provisional(txn);
    if (status == VERSHM_OK && commit_writes(txn))
        status = txn_need_client(txn);
    return status == VERSHM_OK ? commit_run(txn) : status;
}

HOT vershm_status end_commit(vershm_txn *token, vershm_status status)
{
    if (likely(txn_return(token, status) != VERSHM_PENDING))
        vershm_abort(token);
    return status;
}

vershm_status vershm_commit(vershm_txn *txn)
{
    return end_commit(txn, txn_try_commit(txn));
}

static vershm_status find_touched(struct txn *txn, vershm_bytes key, struct item **item)
{
    struct key hashed;
    vershm_status status = check_key(txn->actor, key, 0, &hashed);
    if (status != VERSHM_OK)
        return status;
    *item = workset_find(&txn->set, &hashed);
    if (!*item || !((*item)->read || (*item)->write || (*item)->increment))
        return fail(VERSHM_INVALID, "the transaction has neither read nor written %s",
                    quote(key).text);
    return VERSHM_OK;
}

vershm_status vershm_commit_versions(vershm_txn *txn_token, const vershm_bytes *keys, size_t count,
                                     uint64_t *versions)
{
    struct txn *txn;
    struct item *item;
    vershm_status status;
    if ((status = check_txn(txn_token, &txn)) == VERSHM_OK &&
        (status = check_array(keys, count, "keys")) == VERSHM_OK)
        status = check_array(versions, count, "versions");
    for (size_t i = 0; status == VERSHM_OK && i < count; i++)
        status = find_touched(txn, keys[i], &item);
    if (status == VERSHM_OK)
        status = txn_try_commit(txn_token);
    for (size_t i = 0; status == VERSHM_OK && i < count; i++)
        if (find_touched(txn, keys[i], &item) == VERSHM_OK)
            versions[i] = item->committed;
    return end_commit(txn_token, status);
}

vershm_status vershm_txn_reset(vershm_txn *txn_token)
{
    struct txn *txn;
    vershm_status status = check_txn(txn_token, &txn);
    if (status == VERSHM_OK)
        commit_forget(txn);
    return txn_return(txn_token, status);
}

void vershm_abort(vershm_txn *txn_token)
{
    struct txn *txn = txn_find(txn_token);
    if (!txn)
        return;
    if (unlikely(token_is_of_context((uintptr_t)txn_token)))
        context_end_txn(context_of_token((uintptr_t)txn_token));
    txn_end(txn);
}
