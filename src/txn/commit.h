/* Committing a transaction.
 *
 * An attempt sets the client's status to committing, claims each written record (or stages a value
 * in the claim that locks it), validates the other reads, and turns the status to committed with
 * one CAS. That is the commit point; settling the claims afterwards changes nothing that anybody
 * sees.
 *
 * Serializability. The transaction takes effect when its last claim is in place: from then until
 * the commit point its written records cannot change without aborting it, and each other read is
 * found unchanged at a later time. Validation does not pass over the undecided claim of a commit
 * that itself rests on validated reads, since that one may have taken effect already. A commit
 * without such reads can be taken to happen at its CAS, so its claims are no obstacle to a reader.
 * A new key is in the tree before it is claimed, so the same holds for ranges: see validate.h.
 *
 * Expiry. A record that is alive at a later time was alive when the transaction took effect. So the
 * clock is read after the last claim, for the claimed records and for each that is validated. A
 * record that was read as expired is made a tombstone, and then the other reads are validated
 * again.
 *
 * Progress. Anybody may abort an attempt that has stood still for the time that its status asks
 * for, which grows with its size and with each abort. The owner keeps its locks, backs off and
 * tries again; if even the longest time does not do, it reports a conflict. Obstruction-free. It
 * never waits for a lock while it has claims out.
 *
 * A kill before the CAS leaves claims that settle to their old words, and one after it to the
 * new ones. */
#ifndef VERSHM_COMMIT_H
#define VERSHM_COMMIT_H

#include "txn/txn.h"

/* Whether the commit will need a client. */
INTERNAL bool commit_writes(const struct txn *txn);

/* Sets each item's `committed`. The caller ends the transaction. */
INTERNAL vershm_status commit_run(struct txn *txn);

/* Leaves a transaction with its locks and nothing else, even after a commit that is pending. */
INTERNAL void commit_forget(struct txn *txn);

#endif
