/* What a test shares with vershm-starved: the command, with an allocator that fails on request. */
#ifndef TESTS_CLI_STARVATION_H
#define TESTS_CLI_STARVATION_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/* Names the file that holds the struct. */
#define STARVATION_VARIABLE "VERSHM_TEST_STARVATION"

/* It covers all of the command's threads and forked children, and all of its libraries. */
struct starvation {
    atomic_bool armed;
    atomic_bool lasting;     /* All that follow the target fail too. */
    _Atomic uint32_t target; /* Counted from 1. 0: none fails. */
    _Atomic uint32_t seen;   /* While armed. */
    _Atomic uint32_t failed;
    atomic_bool spares_curses; /* What ncurses allocates is neither counted nor refused. */
    atomic_bool tracks;        /* Whether to keep the next count. */
    _Atomic uint32_t held;     /* Blocks that were allocated while armed, and are not yet freed. */
};

#endif
