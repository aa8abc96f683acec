/* What the API's calls on single records share. */
#ifndef VERSHM_QUICK_H
#define VERSHM_QUICK_H

#include "api/argument.h"
#include "session/context.h"

/* A get or a put with a short key first tries its common case, with nothing around it: see
 * index_guess(). Whatever else it is, misuse included, goes the general way. */
HOT bool is_quick_call(struct session *session, const vershm *db, enum intent intent,
                       vershm_bytes key, const void *value)
{
    return is_two_words(key.size) && session_is_ready(session, db, intent) && key.data && value;
}

#endif
