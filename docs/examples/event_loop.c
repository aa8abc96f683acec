/* An event loop on one thread runs many tasks. Each has a non-blocking context, and so its own
 * transaction and locks. They move money both ways between two accounts and yield after each lock,
 * so they queue and deadlock. No task's wait blocks the thread. */
#include "example.h"

#include <poll.h>

enum { TASKS = 8, OPENING_BALANCE = 100, LOCK_TIMEOUT_MS = 30000, TICK_MS = 1 };

enum stage { BEGIN, LOCK_PAYER, LOCK_PAYEE, PAY, DONE };

struct task {
    vershm *context;
    vershm_txn *txn;
    vershm_bytes payer;
    vershm_bytes payee;
    int64_t amount;
    enum stage stage;
};

static int waits;
static int deadlocks;

static vershm_status pay(const struct task *task)
{
    must(vershm_txn_add(task->txn, task->payer, -task->amount, 0, INT64_MAX, VERSHM_NO_EXPIRY,
                        NULL));
    must(
        vershm_txn_add(task->txn, task->payee, task->amount, 0, INT64_MAX, VERSHM_NO_EXPIRY, NULL));
    return vershm_commit(task->txn); /* Never pending here: it has locked all that it writes. */
}

static vershm_status make_call(struct task *task)
{
    if (task->stage == BEGIN)
        return vershm_begin(task->context, &task->txn);
    if (task->stage == PAY)
        return pay(task);
    vershm_bytes key = task->stage == LOCK_PAYER ? task->payer : task->payee;
    return vershm_lock(task->txn, key, VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
}

static void resume(struct task *task)
{
    vershm_status status = make_call(task);
    if (status == VERSHM_PENDING) {
        waits++; /* It stays at its stage, and so makes the same call next time. */
    } else if (status == VERSHM_DEADLOCK && vershm_deadlock_is_broken(task->context)) {
        deadlocks++;
        vershm_abort(task->txn);
        task->stage = BEGIN;
    } else {
        expect(status == VERSHM_OK, vershm_context_error(task->context));
        task->stage++;
    }
}

static void run_loop(struct task *tasks)
{
    for (int unfinished = TASKS; unfinished > 0;) {
        bool idle = true;
        for (struct task *task = tasks; task < tasks + TASKS; task++) {
            /* True if the task has no pending call, or that call is due. */
            if (task->stage == DONE || !vershm_context_sleep(task->context, VERSHM_NOWAIT))
                continue;
            resume(task);
            unfinished -= task->stage == DONE;
            idle = false;
        }
        if (idle)
            poll(NULL, 0, TICK_MS); /* A real loop would watch its sockets here. */
    }
}

int main(void)
{
    vershm *db = example_open();
    vershm_bytes accounts[] = {vershm_str("alice"), vershm_str("bob")};
    put_number(db, accounts[0], OPENING_BALANCE);
    put_number(db, accounts[1], OPENING_BALANCE);

    struct task tasks[TASKS];
    for (int i = 0; i < TASKS; i++) {
        tasks[i] = (struct task){
            .payer = accounts[i % 2], .payee = accounts[1 - i % 2], .amount = 1 + i % 2};
        must(vershm_context_open(db, VERSHM_NONBLOCKING, LOCK_TIMEOUT_MS, &tasks[i].context));
    }
    run_loop(tasks);
    for (int i = 0; i < TASKS; i++)
        vershm_close(tasks[i].context);

    printf("%d transfers on one thread: %d waits, %d deadlocks\n", TASKS, waits, deadlocks);
    expect(waits > 0 && deadlocks > 0, "the tasks waited for each other");
    expect(get_number(db, accounts[0]) == OPENING_BALANCE + TASKS / 2 &&
               get_number(db, accounts[1]) == OPENING_BALANCE - TASKS / 2,
           "each transfer was made once");
    example_close(db);
}
