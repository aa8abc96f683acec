/* The order that a history forces on its operations: by real time, and by the edges added. */
#ifndef TESTS_PRECEDENCE_H
#define TESTS_PRECEDENCE_H

#include "history.h"

struct precedence;

struct precedence *precedence_new(const struct history *history);
void precedence_free(struct precedence *graph);

/* Ignored if either is NO_OP, or both are the same. */
void precedence_add(struct precedence *graph, op_id before, op_id after);

/* An operation that lies on a cycle, or NO_OP if there is none. */
op_id precedence_find_cycle(const struct precedence *graph);

#endif
