#include "harness/script.h"

#include <stdio.h>

enum { MOST_LETTERS = 8 };

/* In shared memory. Raising `asked` hands it to the actor, and raising `done` hands it back. */
typedef struct actor {
    pid_t pid;
    counter asked, done;
    step action;
    outcome result;
} actor;

static vershm *db;
static actor *actors;

/* The actor's side */

static vershm_txn *open_txn;

static vershm_txn *txn(void)
{
    if (!open_txn)
        open_txn = begin(db);
    return open_txn;
}

static vershm_status end_txn(bool commit)
{
    vershm_txn *ending = txn();
    open_txn = NULL;
    if (commit)
        return vershm_commit(ending);
    vershm_abort(ending);
    return VERSHM_OK;
}

static vershm_status read_text(const step *action, outcome *result)
{
    vershm_info info = {0};
    vershm_bytes key = vershm_str(action->key);
    size_t room = sizeof result->text - 1;
    vershm_status status = action->kind == STEP_READ
                               ? vershm_txn_get(txn(), key, result->text, room, &info)
                               : vershm_get(db, key, result->text, room, &info);
    result->text[status == VERSHM_OK ? info.size : 0] = '\0';
    result->version = info.version;
    return status;
}

static vershm_status lock_letters(const step *action, outcome *result)
{
    vershm_bytes keys[MOST_LETTERS];
    size_t count = strlen(action->key);
    must_le(count, MOST_LETTERS);
    for (size_t i = 0; i < count; i++)
        keys[i] = vershm_mem(&action->key[i], 1);
    if (action->kind == STEP_LOCK_ANY)
        return vershm_lock_any(txn(), keys, count, action->mode, &result->index);
    return vershm_lock_all(txn(), keys, count, action->mode, action->timeout_ms);
}

static vershm_status perform(const step *action, outcome *result)
{
    vershm_bytes key = vershm_str(action->key);
    vershm_bytes text = vershm_str(action->text ? action->text : "");
    switch (action->kind) {
    case STEP_READ:
    case STEP_PLAIN_GET:
        return read_text(action, result);
    case STEP_WRITE:
        return vershm_txn_put(txn(), key, text, VERSHM_ANY);
    case STEP_ERASE:
        return vershm_txn_delete(txn(), key, VERSHM_ANY);
    case STEP_LOCK:
        return vershm_lock(txn(), key, action->mode, action->timeout_ms);
    case STEP_LOCK_ALL:
    case STEP_LOCK_ANY:
        return lock_letters(action, result);
    case STEP_LOCK_NAME:
        return vershm_lock_name(txn(), key, action->mode, action->timeout_ms);
    case STEP_COMMIT:
    case STEP_ABORT:
        return end_txn(action->kind == STEP_COMMIT);
    case STEP_PLAIN_PUT:
        return vershm_put(db, key, text, VERSHM_ANY, NULL);
    case STEP_PLAIN_DELETE:
        return vershm_delete(db, key, VERSHM_ANY, NULL);
    case STEP_PLAIN_ADD:
        return vershm_add(db, key, 1, INT64_MIN, INT64_MAX, NULL);
    case STEP_WAIT:
        return vershm_wait(db, key, action->known, VERSHM_FOREVER, &result->version);
    case STEP_LEAVE:
        break;
    }
    vershm_close(db);
    child_exit();
}

static void act(unsigned who, void *context)
{
    (void)context;
    actor *self = &actors[who];
    outcome *result = &self->result;
    for (;; counter_raise(&self->done)) {
        counter_await(&self->asked, counter_read(&self->done) + 1);
        result->status = perform(&self->action, result);
        result->granted_ns = now_ns();
        snprintf(result->error, sizeof result->error, "%s", vershm_last_error());
        if (self->action.then_end)
            must_ok(end_txn(result->status == VERSHM_OK));
    }
}

/* The test's side */

step then_end(step action)
{
    action.then_end = true;
    return action;
}

vershm *script_begin_waiting(int32_t lock_timeout_ms)
{
    actors = shared_alloc(ROLES * sizeof *actors);
    db = store_open_waiting(lock_timeout_ms);
    put_text(db, "x", "10");
    put_text(db, "y", "20");
    put_text(db, "z", "30");
    return db;
}

vershm *script_begin(void)
{
    return script_begin_waiting(VERSHM_FOREVER);
}

void script_end(void)
{
    for (role who = A; who < ROLES; who++) {
        if (actors[who].pid) {
            actor_ask(who, (step){.kind = STEP_LEAVE, .key = ""});
            child_join(actors[who].pid);
        }
    }
    store_finish(db);
}

pid_t actor_pid(role who)
{
    if (!actors[who].pid)
        actors[who].pid = child_start(act, who, NULL);
    return actors[who].pid;
}

void actor_kill(role who)
{
    child_kill(actor_pid(who));
    memset(&actors[who], 0, sizeof actors[who]);
}

bool actor_is_done(role who)
{
    return counter_read(&actors[who].done) == counter_read(&actors[who].asked);
}

void actor_ask(role who, step action)
{
    actor_pid(who);
    must_say(actor_is_done(who), "%c is still in its last step", 'A' + who);
    actors[who].action = action;
    counter_raise(&actors[who].asked);
}

const outcome *actor_outcome(role who)
{
    counter_await(&actors[who].done, counter_read(&actors[who].asked));
    return &actors[who].result;
}

const outcome *must_end_in_at(const char *file, int line, role who, vershm_status status)
{
    const outcome *result = actor_outcome(who);
    if (result->status != status)
        fail_at(file, line, "%c got \"%s\", not \"%s\"; its last error: %s", 'A' + who,
                vershm_strerror(result->status), vershm_strerror(status), result->error);
    return result;
}

void must_find_at(const char *file, int line, role who, step action, const char *text)
{
    actor_ask(who, action);
    const outcome *result = must_end_in_at(file, line, who, text ? VERSHM_OK : VERSHM_NOT_FOUND);
    if (text && strcmp(result->text, text) != 0)
        fail_at(file, line, "%c read \"%s\", not \"%s\"", 'A' + who, result->text, text);
}

bool actor_queues(role who)
{
    await_until(actor_is_done(who) || is_queued(db, actor_pid(who)));
    return !actor_is_done(who);
}

void must_be_queued_at(const char *file, int line, role who)
{
    if (!actor_queues(who))
        fail_at(file, line, "%c did not wait, but got \"%s\"", 'A' + who,
                vershm_strerror(actors[who].result.status));
}
