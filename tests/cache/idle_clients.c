/* Looking for room must not ask the kernel about every other client. */
#include "harness/cache.h"
#include "harness/host.h"

#include <sys/syscall.h>

enum { IDLERS = 32, SIZE = 10000, KEPT = 100, WARM_UP = 1000, ROUNDS = 5000 };

static void churn(unsigned index, void *db)
{
    uint64_t first = (uint64_t)(index + 1) << 32;
    for (uint64_t n = 0; n < WARM_UP + ROUNDS; n++) {
        if (n == WARM_UP)
            trace_me();
        must_ok(put_blank(db, first + n, SIZE, VERSHM_NO_EXPIRY));
        if (n >= KEPT)
            delete_rows(db, first + n - KEPT, 1);
    }
    delete_rows(db, first + WARM_UP + ROUNDS - KEPT, KEPT);
}

static uint64_t system_calls_of_churn(vershm *db, unsigned index)
{
    pid_t pid = traced_start(churn, index, db);
    uint64_t calls = 0;
    for (long number; (number = traced_next_call(pid)) != TRACE_END;)
        calls += number != SYS_clock_gettime; /* Only some machines enter the kernel. */
    return calls;
}

static void write_and_idle(unsigned row, void *arrived)
{
    put_rows(store_open(), row, 1, 100);
    counter_raise(arrived);
    sleep_until_killed();
}

Test(idle_clients, cost_a_writer_next_to_no_system_calls)
{
    need_ptrace();
    vershm *db = store_open();
    uint64_t alone = system_calls_of_churn(db, 0);
    counter *arrived = counter_new();
    pid_t idlers[IDLERS];
    for (unsigned i = 0; i < IDLERS; i++)
        idlers[i] = child_start(write_and_idle, i, arrived);
    counter_await(arrived, IDLERS);
    must_le(system_calls_of_churn(db, 1), alone + ROUNDS / 10);
    for (unsigned i = 0; i < IDLERS; i++)
        child_kill(idlers[i]);
    store_finish(db);
}
