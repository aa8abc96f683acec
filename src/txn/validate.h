/* Checking that what a transaction has read still holds. commit.h says why that is enough.
 *
 * A record is compared with its version. A missing key can be found missing under another revision,
 * and may then have been there meanwhile. So validation goes on until one pass finds nothing new:
 * there was an instant before that pass when everything held at once.
 *
 * A range holds if each key that the tree has in it was met by the scan, and so is validated as a
 * record, or is missing. A survey checks that, and leaves a trail: the state of each leaf, and the
 * revision of each missing key. Two surveys with the same trail had no insert between them. The
 * first follows the transaction's own claims, so its own inserts do not disturb it. */
#ifndef VERSHM_VALIDATE_H
#define VERSHM_VALIDATE_H

#include "txn/txn.h"

/* A read that neither a claim nor a lock protects. */
HOT bool item_is_unprotected(const struct item *item)
{
    return item->read && !item->write && hold_mode(&item->hold) == CLAIM_NONE;
}

/* Each gives VERSHM_CONFLICT if not. The last two include the ranges. */
INTERNAL vershm_status validate_item(struct txn *txn, struct item *item);
INTERNAL vershm_status validate_unprotected(struct txn *txn);
INTERNAL vershm_status validate_all(struct txn *txn);

/* Shows those who wait for a long attempt that it is getting on: see claim_decide(). */
HOT void txn_show_progress(struct txn *txn, uint32_t index)
{
    enum { ITEMS_PER_BEAT = 16 };
    if (unlikely((index + 1) % ITEMS_PER_BEAT == 0 ||
                 txn->set.items[index].value_size > MAX_INLINE_BYTES))
        client_show_progress(txn->actor);
}

#endif
