/* Makes the Nth system call or allocation of one thread fail. */
#ifndef TESTS_INJECTOR_H
#define TESTS_INJECTOR_H

#include "support.h"

enum fault {
    FAULT_ALLOCATION,
    FAULT_SYSTEM_CALL,
    FAULT_DEATH, /* The process is killed at the system call instead. */
};

/* Lives in shared memory, so that it covers the thread's forked children as well. */
struct injector {
    enum fault fault;
    uint32_t target; /* Counted from 1. 0: none fails. */
    bool lasting;    /* All that follow fail too, until it is disarmed. */
    atomic_bool armed;
    _Atomic uint32_t seen; /* While armed. */
    _Atomic uint32_t failed;
    _Atomic int last_call;
};

/* What a process has. */
struct holdings {
    uint64_t allocations; /* Made while armed, and not freed. */
    uint64_t descriptors;
    uint64_t mapped_bytes;
};

/* Skips the test if this machine does not let a process supervise its own system calls. */
void need_injector(void);

/* Runs the function in a new thread under the injector. Once a process. Returns what the process
 * has after the thread's exit. */
struct holdings injector_run(struct injector *injector, void (*run)(void));

#endif
