#include "session/context.h"

#include <errno.h>
#include <stdlib.h>

enum { SHELF_CONTEXTS = 256, TOKEN_NUMBER_SHIFT = 4, TOKEN_SERIAL_SHIFT = 20 };

struct shelf {
    _Atomic(struct context *) contexts[SHELF_CONTEXTS];
};

/* It only grows, under the registry's mutex, and is read without. */
static struct {
    _Atomic(struct shelf *) shelves[MAX_CONTEXTS / SHELF_CONTEXTS];
    _Atomic uint32_t count;
    _Atomic(struct context *) first_free;
} context_table;

static vershm_status add_free_context(void)
{
    uint32_t number = context_table.count;
    if (number == MAX_CONTEXTS)
        return fail(VERSHM_TOO_BIG, "the process has its limit of %d contexts", MAX_CONTEXTS);
    _Atomic(struct shelf *) *shelf = &context_table.shelves[number / SHELF_CONTEXTS];
    if (!*shelf)
        *shelf = calloc(1, sizeof(struct shelf));
    struct context *context = *shelf ? calloc(1, sizeof *context) : NULL;
    if (!context)
        return fail_memory();
    context->number = number;
    context->thread.context = context;
    context->thread.sessions = &context->session;
    atomic_load(shelf)->contexts[number % SHELF_CONTEXTS] = context;
    context_table.count = number + 1;
    context_table.first_free = context;
    return VERSHM_OK;
}

static vershm_status begin_context(struct context *context, struct handle *handle, bool nonblocking,
                                   int32_t lock_timeout_ms)
{
    context->face = (vershm){handle, context, lock_timeout_ms};
    vershm_status status = session_init(&context->session, &context->thread, &context->face);
    if (status != VERSHM_OK)
        return status;
    context->session.txn.pause = nonblocking ? &context->pause : NULL;
    context->thread.generation = this_process()->generation;
    context->thread.name = 0;
    context->thread.locker = (struct locker){0};
    context->linked = false;
    context->in_inner_call = false;
    context->failure = (struct failure){.text = "no call has failed in this context"};
    context_table.first_free = context->next_free;
    registry_add_thread(&context->thread);
    return VERSHM_OK;
}

vershm_status context_open(struct handle *handle, bool nonblocking, int32_t lock_timeout_ms,
                           vershm **opened)
{
    registry_lock();
    vershm_status status = context_table.first_free ? VERSHM_OK : add_free_context();
    struct context *context = context_table.first_free;
    if (status == VERSHM_OK &&
        (status = begin_context(context, handle, nonblocking, lock_timeout_ms)) == VERSHM_OK)
        *opened = &context->face;
    registry_unlock();
    return status;
}

void context_close(struct context *context)
{
    if (context->session.db)
        session_end(&context->session);
    context->token = 0;
    registry_remove_thread(&context->thread);
    context->next_free = context_table.first_free;
    context_table.first_free = context;
}

uint64_t context_new_token(struct context *context)
{
    uint64_t token = bit_of(63) | ++context->thread.next_token << TOKEN_SERIAL_SHIFT |
                     (uint64_t)context->number << TOKEN_NUMBER_SHIFT;
    atomic_store_explicit(&context->token, token, memory_order_relaxed);
    return token;
}

struct context *context_of_token(uint64_t token)
{
    session_notice_fork();
    uint32_t number = (token >> TOKEN_NUMBER_SHIFT) % MAX_CONTEXTS;
    if (number >= context_table.count)
        return NULL;
    struct shelf *shelf = context_table.shelves[number / SHELF_CONTEXTS];
    struct context *context = shelf->contexts[number % SHELF_CONTEXTS];
    /* First what can be read while it serves somebody else. */
    bool is_open = atomic_load_explicit(&context->token, memory_order_relaxed) == token &&
                   context->session.txn.token == token;
    return is_open ? context : NULL;
}

void context_end_txn(struct context *context)
{
    pause_end(&context->session.actor, &context->pause);
    atomic_store_explicit(&context->token, 0, memory_order_relaxed);
}

void context_cancel(struct context *context)
{
    session_notice_fork();
    struct txn *txn = &context->session.txn;
    if (txn->pause && context->face.handle)
        txn_end_pause(txn);
}

static OUT_OF_LINE void settle_pause(struct context *context, vershm_status status)
{
    int cause = errno;
    session_notice_fork();
    if (status != VERSHM_PENDING)
        context_cancel(context);
    else if (context->pause.kind != PAUSE_NONE)
        pause_go_away(&context->session.actor, &context->pause);
    errno = cause;
}

OUT_OF_LINE vershm_status context_return(struct context *context, vershm_status status)
{
    if (status != VERSHM_OK)
        error_save(&context->failure);
    if ((context->pause.kind != PAUSE_NONE || context->session.txn.has_provisional) &&
        !context->in_inner_call)
        settle_pause(context, status);
    return status;
}

vershm_status context_link(struct context *context, const struct context *holder)
{
    /* Its own name may live on in a context that was linked to it, so parting takes a new one. */
    uint64_t name = holder ? holder->thread.name : 0;
    vershm_status status = session_draw_name(&name);
    if (status != VERSHM_OK)
        return status;
    struct actor *actor = &context->session.actor;
    struct locker *locker = &context->thread.locker;
    locker->locking += (uint32_t)(holder != NULL) - context->linked;
    context->linked = holder;
    if (holder)
        locker->born_ns = holder->thread.locker.born_ns;
    actor->thread_name = context->thread.name = name;
    store_seq(&actor->client->thread, name);
    return VERSHM_OK;
}
