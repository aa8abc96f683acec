/* Contexts: sessions that belong to no thread.
 *
 * A context is registered as a thread of its own, so a fork, an exit and the closing of its handle
 * treat it as they treat any other. Its transaction holds no robust mutex (see mutex.h), and where
 * it needs a witness, a keeper holds that (see keeper.h).
 *
 * Any thread must be able to find a context from its transaction's token, even one that has long
 * ended. So the token holds the context's number, and a closed context is kept for reuse, not
 * freed.
 *
 * Every API call on a context ends in context_return(). */
#ifndef VERSHM_CONTEXT_H
#define VERSHM_CONTEXT_H

#include "session/session.h"

INTERNAL vershm_status context_open(struct handle *handle, bool nonblocking,
                                    int32_t lock_timeout_ms, vershm **opened);

/* Needs the registry's mutex. */
INTERNAL void context_close(struct context *context);

/* A token:  | 1 | serial, 43 bits | the context's number, 16 bits | 0, 4 bits | */
HOT bool token_is_of_context(uint64_t token)
{
    return token >> 63;
}

INTERNAL uint64_t context_new_token(struct context *context);

/* The context in which this transaction is open, or NULL. */
INTERNAL struct context *context_of_token(uint64_t token);

/* Keeps the text of a failure, and keeps or gives up a pending call's place. Returns the status. */
INTERNAL vershm_status context_return(struct context *context, vershm_status status);

/* Due as its transaction ends. A late call with that token then leaves the context untouched. */
INTERNAL void context_end_txn(struct context *context);

INTERNAL void context_cancel(struct context *context);

/* For a context that has a client and no pending call. `holder` has a client too, or is NULL. */
INTERNAL vershm_status context_link(struct context *context, const struct context *holder);

/* Ends an API call on what may be a context. */
HOT vershm_status session_return(vershm *db, vershm_status status)
{
    return db && unlikely(db->context) ? context_return(db->context, status) : status;
}

#endif
