/* What the API's calls on a transaction share. */
#ifndef VERSHM_API_TXN_H
#define VERSHM_API_TXN_H

#include "argument.h"
#include "session.h"

INTERNAL COLD vershm_status refuse_txn(const vershm_txn *txn);

HOT bool txn_is_ours(const vershm_txn *txn)
{
    return txn && txn->locker == &this_thread()->locker && txn->state != TXN_CLOSED;
}

/* VERSHM_INVALID, or VERSHM_DEADLOCK for a victim. */
HOT vershm_status check_txn(const vershm_txn *txn)
{
    if (likely(txn_is_ours(txn) && txn->state == TXN_OPEN))
        return VERSHM_OK;
    return refuse_txn(txn) == VERSHM_DEADLOCK ? VERSHM_DEADLOCK : VERSHM_INVALID;
}

/* The same, and the transaction gets a client. */
HOT vershm_status check_txn_writes(vershm_txn *txn)
{
    vershm_status status = check_txn(txn);
    if (status != VERSHM_OK)
        return status;
    struct session *session = (void *)txn->actor;
    return session_enter(atomic_load_explicit(&session->db, memory_order_relaxed), TO_WRITE,
                         &session);
}

/* Commits, and leaves the transaction for the caller to end. */
INTERNAL vershm_status txn_try_commit(vershm_txn *txn);

/* Reads the key's version for the transaction. */
INTERNAL vershm_status txn_look(vershm_txn *txn, struct item *item);

#endif
