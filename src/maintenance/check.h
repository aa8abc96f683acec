/* Checking a store: the index's invariants (verify.h), and an account of every block.
 *
 * It writes nothing, not even a guard, so it reads like a seqlock: a block is called lost only if
 * nothing that could explain it has moved while we looked. */
#ifndef VERSHM_CHECK_H
#define VERSHM_CHECK_H

#include "maintenance/verify.h"

/* Problems go to the verifier's report and observer, and are no failure. */
INTERNAL vershm_status check_store(struct verifier *verifier);

#endif
