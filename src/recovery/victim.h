/* Eviction, one record at a time: whether it has earned its place, and deleting it if not.
 *
 * A look at a cold record finds a victim, and a look at a warm one leaves it cold. A hot one, which
 * was used twice between looks, cools only by chance. The odds rise with the share of the others
 * that are warm, and so might want its place, and when hot records take over three quarters of the
 * store. So keys that are never used again displace only each other.
 *
 * Only a few warm records in a row are spared. Otherwise the hand would race round a store that is
 * all warm, and the newest records would be the first to go.
 *
 * An eviction is a delete by one CAS, with the guards for cleaning up. A kill leaves what any
 * delete leaves. */
#ifndef VERSHM_VICTIM_H
#define VERSHM_VICTIM_H

#include "recovery/audit.h"

/* One search for victims. */
struct hunt {
    bool merciless;   /* Heat spares nothing. */
    uint32_t cooling; /* The odds that a look cools a hot record, out of 256. */
    uint64_t dice;
    int32_t budget;  /* What is left of the work that it may do, in looks at heat. */
    uint32_t rounds; /* Times that its hand has gone back to the first page. */
    uint32_t evicted;
    uint32_t warm_in_a_row;
};

INTERNAL struct hunt hunt_begin(struct actor *actor, bool merciless);
INTERNAL void hunt_end(struct actor *actor, const struct hunt *hunt);

/* Whether the store's kind of eviction takes a record with this deadline. */
static inline bool victim_may_be(const struct actor *actor, int64_t deadline_ms)
{
    return actor->evicts == VERSHM_EVICT || (actor->evicts && deadline_ms != VERSHM_NO_EXPIRY);
}

/* The class of a page that may hold such a record, or a part of one; else CLASS_NONE. */
INTERNAL uint32_t victim_class_of(struct actor *actor, uint32_t page);

/* The record that a block is, or is a chunk of; else 0. */
INTERNAL uint64_t victim_record_of(struct actor *actor, uint64_t offset);

/* One look at a record's heat, which it may lower. True: the record has earned its place. */
INTERNAL bool victim_is_spared(struct actor *actor, uint64_t record, struct hunt *hunt);

/* The same for a hand, which must keep finding victims. */
INTERNAL bool victim_is_passed(struct actor *actor, uint64_t record, struct hunt *hunt);

/* Deletes a record whatever its heat, if it may be evicted, or frees its block if it is garbage. */
INTERNAL bool victim_remove(struct actor *actor, uint64_t record, struct hunt *hunt);

/* The blocks of a page that belong to records with at least this heat. */
INTERNAL uint32_t victim_count_heated(struct actor *actor, uint32_t page, uint32_t size_class,
                                      uint32_t heat);

/* Takes one random page into the store's estimates of how much is hot and warm. */
INTERNAL void victim_sample_heat(struct actor *actor);

#endif
