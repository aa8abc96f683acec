#include "session/keeper.h"

#include "recovery/recovery.h"

#include <errno.h>
#include <semaphore.h>
#include <signal.h>

/* The kernel marks no more than 2048 mutexes of a dying thread. */
enum { CONTEXTS_PER_KEEPER = 1024, KEEPER_STACK_BYTES = 512 << 10 };

struct keeper {
    uint64_t generation; /* Of the process in which the rest is true. */
    uint32_t witnesses;  /* 0: it has no thread between two requests. */
    pthread_t thread;
    sem_t asked;
    sem_t answered;

    struct context *context; /* To attach, or to detach if it has a client. NULL: end. */
    vershm_status status;
    int cause;
};

static struct keeper keepers[MAX_CONTEXTS / CONTEXTS_PER_KEEPER];

static void await_semaphore(sem_t *semaphore)
{
    while (sem_wait(semaphore) != 0 && errno == EINTR)
        continue;
}

static void *keep_witnesses(void *started)
{
    struct keeper *keeper = started;
    for (await_semaphore(&keeper->asked); keeper->context; await_semaphore(&keeper->asked)) {
        struct actor *actor = &keeper->context->session.actor;
        if (actor->client) {
            (void)recovery_detach(actor, true);
        } else if ((keeper->status = recovery_attach(actor)) != VERSHM_OK) {
            keeper->cause = errno;
            error_save(&keeper->context->failure);
        }
        (void)sem_post(&keeper->answered);
    }
    return NULL;
}

/* Returns an error number. The thread inherits the mask, and so takes none of the host's signals.
 */
static int start_keeper(struct keeper *keeper)
{
    pthread_attr_t attributes;
    int error = pthread_attr_init(&attributes);
    if (error)
        return error;
    (void)pthread_attr_setstacksize(&attributes, KEEPER_STACK_BYTES);
    (void)sem_init(&keeper->asked, false, 0);
    (void)sem_init(&keeper->answered, false, 0);
    sigset_t all;
    sigset_t before;
    (void)sigfillset(&all);
    (void)pthread_sigmask(SIG_SETMASK, &all, &before);
    error = pthread_create(&keeper->thread, &attributes, keep_witnesses, keeper);
    /* The host's thread-local data lies on the stack too, and may not have fitted. */
    if (error == EINVAL)
        error = pthread_create(&keeper->thread, NULL, keep_witnesses, keeper);
    (void)pthread_sigmask(SIG_SETMASK, &before, NULL);
    (void)pthread_attr_destroy(&attributes);
    return error;
}

static struct keeper *keeper_of(const struct context *context)
{
    struct keeper *keeper = &keepers[context->number / CONTEXTS_PER_KEEPER];
    uint64_t generation = this_process()->generation;
    if (keeper->generation != generation)
        *keeper = (struct keeper){.generation = generation};
    return keeper;
}

static void ask_keeper(struct keeper *keeper, struct context *context)
{
    const struct actor *actor = &context->session.actor;
    keeper->witnesses -= actor->client != NULL;
    keeper->context = context;
    (void)sem_post(&keeper->asked);
    await_semaphore(&keeper->answered);
    keeper->witnesses += actor->client != NULL;
    if (keeper->witnesses)
        return;
    keeper->context = NULL;
    (void)sem_post(&keeper->asked);
    (void)pthread_join(keeper->thread, NULL);
}

vershm_status keeper_attach(struct context *context)
{
    struct actor *actor = &context->session.actor;
    struct keeper *keeper = keeper_of(context);
    if (!keeper->witnesses && (errno = start_keeper(keeper)))
        return fail_system("cannot write to %s: its filesystem does not show who is alive, and the "
                           "thread that would cannot be started",
                           actor->store->file.path);
    ask_keeper(keeper, context);
    if (keeper->status != VERSHM_OK) {
        error_restore(&context->failure);
        errno = keeper->cause;
    }
    return keeper->status;
}

void keeper_detach(struct context *context)
{
    ask_keeper(keeper_of(context), context);
}
