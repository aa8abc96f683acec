/* The API's calls that are only for contexts. */
#include "session/context.h"
#include "api/argument.h"

#include <inttypes.h>
#include <stdio.h>

static struct context *context_of(const vershm *db)
{
    return db ? db->context : NULL;
}

static vershm_status open_context(vershm *db, uint32_t flags, int32_t lock_timeout_ms,
                                  vershm **context)
{
    vershm_status status = check_given(context, "context");
    if (status != VERSHM_OK)
        return status;
    *context = NULL;
    if ((status = check_given(db, "the handle")) != VERSHM_OK ||
        (status = check_timeout(lock_timeout_ms)) != VERSHM_OK)
        return status;
    if (!db->handle)
        return fail(VERSHM_INVALID, "the context's handle has been closed");
    if (flags & ~(uint32_t)VERSHM_NONBLOCKING)
        return fail(VERSHM_INVALID, "the flags %#" PRIx32 " are not all known", flags);
    return context_open(db->handle, flags & VERSHM_NONBLOCKING, lock_timeout_ms, context);
}

vershm_status vershm_context_open(vershm *db, uint32_t flags, int32_t lock_timeout_ms,
                                  vershm **context)
{
    return session_return(db, open_context(db, flags, lock_timeout_ms, context));
}

bool vershm_context_sleep(vershm *context, int32_t timeout_ms)
{
    session_notice_fork();
    struct context *own = context_of(context);
    if (!own || !own->pause.away)
        return true;
    uint64_t until_ns = timeout_ms == VERSHM_NOWAIT ? 0 : os_deadline_ns(timeout_ms);
    return pause_sleep(&own->session.actor, &own->pause, until_ns);
}

void vershm_context_cancel(vershm *context)
{
    if (context_of(context))
        context_cancel(context->context);
}

static vershm_status link_contexts(vershm *context, vershm *holder)
{
    if (!context_of(context) || (holder && !context_of(holder)) || holder == context)
        return fail(VERSHM_INVALID, "only a context can be linked, and only to another context");
    struct session *session;
    vershm_status status = session_enter(context, TO_READ, &session);
    if (status != VERSHM_OK)
        return status;
    context_cancel(context->context);
    /* Without a client there are no locks, and no name to take or to give up. */
    const struct context *named = context_of(holder ? holder : context);
    if (!session->actor.store->file.writable || named->session.attached_as == NO_CLIENT ||
        !named->face.handle)
        return VERSHM_OK;
    status = session_enter(context, TO_WRITE, &session);
    return status == VERSHM_OK ? context_link(context->context, context_of(holder)) : status;
}

vershm_status vershm_context_link(vershm *context, vershm *holder)
{
    return session_return(context, link_contexts(context, holder));
}

const char *vershm_context_error(vershm *context)
{
    if (!context_of(context))
        return error_sentence();
    struct failure *failure = &context->context->failure;
    if (failure->setback != SETBACK_NONE) {
        error_restore(failure);
        (void)snprintf(failure->text, sizeof failure->text, "%s", error_sentence());
        failure->setback = SETBACK_NONE;
    }
    return failure->text;
}
