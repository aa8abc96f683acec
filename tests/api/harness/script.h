/* Scripted schedules: the test tells real processes, one step at a time, what to call.
 *
 * An actor is forked at its first step. It begins a transaction when a step needs one and it has
 * none. Steps hold pointers, so their keys and texts must be string literals. */
#ifndef TESTS_API_SCRIPT_H
#define TESTS_API_SCRIPT_H

#include "harness/fixtures.h"

typedef enum role { A, B, C, D, E, ROLES } role;

typedef enum step_kind {
    STEP_READ,
    STEP_WRITE,
    STEP_ERASE,
    STEP_LOCK,
    STEP_LOCK_ALL,
    STEP_LOCK_ANY,
    STEP_LOCK_NAME,
    STEP_COMMIT,
    STEP_ABORT,
    STEP_PLAIN_GET,
    STEP_PLAIN_PUT,
    STEP_PLAIN_DELETE,
    STEP_PLAIN_ADD,
    STEP_WAIT,
    STEP_LEAVE,
} step_kind;

typedef struct step {
    const char *key;  /* For lock_all and lock_any, each of its letters is a key. */
    const char *text; /* To be written. */
    uint64_t known;
    step_kind kind;
    vershm_lock_mode mode;
    int32_t timeout_ms;
    bool then_end; /* Commit after the step, or abort if it failed. */
} step;

#define READ(k) ((step){.kind = STEP_READ, .key = (k)})
#define WRITE(k, t) ((step){.kind = STEP_WRITE, .key = (k), .text = (t)})
#define ERASE(k) ((step){.kind = STEP_ERASE, .key = (k)})
#define LOCKING(what, k, m, ms) \
    ((step){.kind = (what), .key = (k), .mode = (m), .timeout_ms = (ms)})
#define LOCK(k, m) LOCKING(STEP_LOCK, k, m, VERSHM_FOREVER)
#define TRY_LOCK(k, m) LOCKING(STEP_LOCK, k, m, VERSHM_NOWAIT)
#define LOCK_WITHIN(k, m, ms) LOCKING(STEP_LOCK, k, m, ms)
#define LOCK_ALL(letters, m, ms) LOCKING(STEP_LOCK_ALL, letters, m, ms)
#define LOCK_ANY(letters, m) LOCKING(STEP_LOCK_ANY, letters, m, VERSHM_NOWAIT)
#define LOCK_NAME(name, m, ms) LOCKING(STEP_LOCK_NAME, name, m, ms)
#define COMMIT ((step){.kind = STEP_COMMIT, .key = ""})
#define ABORT ((step){.kind = STEP_ABORT, .key = ""})
#define PLAIN_GET(k) ((step){.kind = STEP_PLAIN_GET, .key = (k)})
#define PLAIN_PUT(k, t) ((step){.kind = STEP_PLAIN_PUT, .key = (k), .text = (t)})
#define PLAIN_DELETE(k) ((step){.kind = STEP_PLAIN_DELETE, .key = (k)})
#define PLAIN_ADD_ONE(k) ((step){.kind = STEP_PLAIN_ADD, .key = (k)})
#define WAIT(k, version) ((step){.kind = STEP_WAIT, .key = (k), .known = (version)})
step then_end(step action);

typedef struct outcome {
    vershm_status status;
    uint64_t version;   /* Read, or reported by a wait. */
    size_t index;       /* From lock_any. */
    int64_t granted_ns; /* When the call returned, before any then_end. */
    char text[64];      /* The value read. */
    char error[512];    /* The actor's vershm_last_error(). */
} outcome;

/* Opens a store in which x, y and z hold "10", "20" and "30" at version 1. Plain writes and commits
 * wait without limit, or as long as given. */
vershm *script_begin(void);
vershm *script_begin_waiting(int32_t lock_timeout_ms);
/* The actors close the store and leave; then store_finish(). */
void script_end(void);

pid_t actor_pid(role who);
void actor_kill(role who);
/* Starts a step and returns at once. */
void actor_ask(role who, step action);
bool actor_is_done(role who);
/* Waits for the step's end. Valid until the actor's next step. */
const outcome *actor_outcome(role who);

/* The step that was started ends with this status. */
#define must_end_in(who, status) must_end_in_at(__FILE__, __LINE__, (who), (status))
#define must_resume(who) must_end_in(who, VERSHM_OK)
#define must_meet(who, action, status) (actor_ask(who, action), must_end_in(who, status))
#define must_do(who, action) must_meet(who, action, VERSHM_OK)
/* The step reads this text, or finds the record missing if it is NULL. */
#define must_find(who, action, text) must_find_at(__FILE__, __LINE__, (who), (action), (text))
/* The step queues for a lock, and is left waiting. */
#define must_queue(who, action) (actor_ask(who, action), must_be_queued(who))
#define must_be_queued(who) must_be_queued_at(__FILE__, __LINE__, (who))

/* Whether the step that was started queues for a lock, or else ends. */
bool actor_queues(role who);

const outcome *must_end_in_at(const char *file, int line, role who, vershm_status status);
void must_find_at(const char *file, int line, role who, step action, const char *text);
void must_be_queued_at(const char *file, int line, role who);

#endif
