/* A store as a sorted array, which answers a range by testing each key against it. */
#ifndef TESTS_ORDERED_MODEL_H
#define TESTS_ORDERED_MODEL_H

#include "harness/ordered.h"

/* Its keys are awkward: of every size, rich in 0x00 and 0xff, with long shared prefixes, and
 * prefixes of each other. None of them exists yet. It lasts until the test ends. */
struct model;
struct model *model_new(uint64_t stream, size_t keys);

/* Each of `count` random keys is put with that chance, and otherwise deleted. With a transaction,
 * the writes go there, and model_commit() must follow. */
void model_change(struct model *model, vershm *db, vershm_txn *txn, size_t count,
                  unsigned put_percent);
void model_commit(struct model *model, vershm *db, vershm_txn *txn);

/* Scans `count` random ranges, through the transaction if there is one. */
void model_must_match(struct model *model, vershm *db, vershm_txn *txn, size_t count);
/* In each of `count` random ranges, vershm_lock_next() takes the first few records in turn. */
void model_must_match_locks(struct model *model, vershm *db, size_t count);

#endif
