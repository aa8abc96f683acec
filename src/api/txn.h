/* What the API's calls on a transaction share. */
#ifndef VERSHM_API_TXN_H
#define VERSHM_API_TXN_H

#include "api/argument.h"
#include "session/context.h"

/* The caller's vershm_txn * is no address but a token: a number that the process gives to one
 * transaction and never to another. So one that has ended can be recognised, whatever has begun or
 * been freed since. */
INTERNAL struct txn *txn_find_elsewhere(const vershm_txn *token);

/* The calling thread's transaction of that name, or a context's, or NULL. */
HOT struct txn *txn_find(const vershm_txn *token)
{
    struct txn *txn = &session_latest()->txn;
    return likely(registry_is_own() && token && txn->token == (uintptr_t)token)
               ? txn
               : txn_find_elsewhere(token);
}

INTERNAL COLD vershm_status refuse_txn(const vershm_txn *token, const struct txn *txn);

/* Finds it. VERSHM_INVALID, or VERSHM_DEADLOCK for a victim. */
HOT vershm_status check_txn(const vershm_txn *token, struct txn **txn)
{
    if (likely((*txn = txn_find(token)) && (*txn)->state == TXN_OPEN))
        return VERSHM_OK;
    return refuse_txn(token, *txn) == VERSHM_DEADLOCK ? VERSHM_DEADLOCK : VERSHM_INVALID;
}

HOT vershm_status txn_need_client(struct txn *txn)
{
    struct session *session = (void *)txn->actor;
    return session_enter(atomic_load_explicit(&session->db, memory_order_relaxed), TO_WRITE,
                         &session);
}

/* Both. */
HOT vershm_status check_txn_writes(const vershm_txn *token, struct txn **txn)
{
    vershm_status status = check_txn(token, txn);
    return status == VERSHM_OK ? txn_need_client(*txn) : status;
}

/* Ends an API call on a transaction, before the transaction itself ends. */
INTERNAL vershm_status txn_return_to_context(uint64_t token, vershm_status status);

HOT vershm_status txn_return(const vershm_txn *token, vershm_status status)
{
    return unlikely(token_is_of_context((uintptr_t)token))
               ? txn_return_to_context((uintptr_t)token, status)
               : status;
}

/* Commits, and leaves the transaction for the caller to end. */
INTERNAL vershm_status txn_try_commit(const vershm_txn *token);

/* Reads a key for the transaction, without its value: its version, or only whether it exists. */
INTERNAL vershm_status txn_read_version(struct txn *txn, struct item *item);
INTERNAL vershm_status txn_read_existence(struct txn *txn, struct item *item);

/* A get that tells the version, with the statuses of record_read() and VERSHM_CONFLICT. */
INTERNAL vershm_status txn_read_item(struct txn *txn, struct item *item, void *buffer,
                                     size_t capacity, struct reading *reading);

/* check_txn() for a request to lock. */
INTERNAL vershm_status check_request(const vershm_txn *token, vershm_lock_mode mode,
                                     int32_t timeout_ms, struct txn **txn);

/* Locks a record if it exists and that takes no wait. VERSHM_BUSY and VERSHM_NOT_FOUND come without
 * a sentence, and leave the key unread. Keeps the holder that is next to be probed in *to_probe. */
INTERNAL vershm_status txn_lock_if_free(struct txn *txn, vershm_bytes key, vershm_lock_mode mode,
                                        uint32_t *to_probe);

#endif
