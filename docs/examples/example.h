/* What the examples share: a temporary store, worker processes, and numbers stored as text. */
#ifndef EXAMPLE_H
#define EXAMPLE_H

#include <stdio.h>
#include <vershm.h>

/* Exits with the library's error message unless status is VERSHM_OK. */
void must(vershm_status status);

/* Exits with a message unless `holds` is true. */
void expect(bool holds, const char *claim);

/* Creates a store under /dev/shm, which is deleted when this process exits. */
vershm *example_open(void);
/* The same, with a store's own options, such as VERSHM_ORDERED. */
vershm *example_open_with(uint32_t flags);

/* Checks the store's invariants and closes it. */
void example_close(vershm *db);

/* Runs work in `count` forked processes, which share db, and returns how many returned true.
 * A worker may be killed with SIGKILL; any other failure ends the example. */
int run_workers(vershm *db, int count, bool (*work)(vershm *db, int worker));

/* A worker's first call waits for all the others, so that the intended race always happens. */
void meet_other_workers(void);

/* Numbers are stored as decimal text, the form that vershm_add() and the command use. */
vershm_status txn_get_number(vershm_txn *txn, vershm_bytes key, int64_t *number);
vershm_status txn_put_number(vershm_txn *txn, vershm_bytes key, int64_t number);
int64_t get_number(vershm *db, vershm_bytes key);
void put_number(vershm *db, vershm_bytes key, int64_t number);

#endif
