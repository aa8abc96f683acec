/* A run: the store put back as it was prepared, puppets that act on it, and the verdict. */
#ifndef STEPS_STAGE_H
#define STEPS_STAGE_H

#include "harness/calls.h"
#include "harness/sight.h"

/* Of simulated time. Longer than a frozen waiter keeps its turn. */
enum { LOCK_TIMEOUT_MS = 160 };

/* From VERSHM_EFFORT: glance, short (the default) or long. */
enum effort { EFFORT_GLANCE, EFFORT_SHORT, EFFORT_LONG };
enum effort stage_effort(void);

/* Makes the store that each run starts from. A capped one has the least max_size, and may have
 * an option to evict. If it has, a write has no excuse to be refused. Any may be VERSHM_ORDERED. */
void stage_prepare(program *prepare, bool capped, uint32_t flags);

/* The description is printed, with the history, if the run fails.
 *
 * Forks and page faults would be nine tenths of a run's time. So only every so many runs are in
 * full; the others share one mapping, and never shorten the file. */
void stage_begin(const char *format, ...) PRINTF_LIKE(1);
void stage_run_next_in_full(void);

/* In a run in full, SIGKILL. Otherwise the puppet runs to its end alone, and the file and the
 * history are then put back as a SIGKILL would have left them. Its waits must have timeouts. */
void stage_kill(struct puppet *puppet);
void stage_kill_for_real(struct puppet *puppet);

/* The store's control region, to look at. */
const struct control *stage_control(void);

/* vershm_check() finds no problem and no lost block, whatever the puppets are in the middle of. */
void stage_must_be_clean(void);

/* Once all puppets are gone: the store is clean before and after vershm_reclaim(), which leaves
 * nothing held; no page is in use without its space; every deadline is found when it comes; no key
 * is locked; and the history, with the store's contents, is serial. In an ordered store,
 * range scans show what gets do, and the tree is left with no key but those of the records. */
void stage_end(void);

/* A test's .fini. */
void stage_leave(void);

#endif
