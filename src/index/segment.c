#include "index/segment.h"

#include "system/error.h"

enum { LAST_SEGMENT_CLASS = FIRST_SEGMENT_CLASS + SEGMENT_CLASSES - 1 };

static struct fit whole_block(uint32_t size_class)
{
    return (struct fit){size_class, class_bytes[size_class] / LINE_BYTES - 1U};
}

static uint64_t fit_slots(struct fit fit)
{
    return (uint64_t)fit.buckets * BUCKET_SLOTS;
}

static bool is_roomy(struct fit fit, uint64_t records)
{
    return (records + 1) * 16 <= fit_slots(fit) * 9;
}

struct fit segment_fit(uint64_t records)
{
    uint32_t size_class = FIRST_SEGMENT_CLASS;
    while (size_class < LAST_SEGMENT_CLASS && !is_roomy(whole_block(size_class), records))
        size_class++;
    return whole_block(size_class);
}

bool segment_should_split(uint64_t records)
{
    return !is_roomy(whole_block(LAST_SEGMENT_CLASS), records);
}

/* Finds a free block for a segment of at least `least_slots`, the nearer to *fit the better. It
 * carves no page. */
static bool find_any_size(struct actor *actor, uint64_t least_slots, struct fit *fit)
{
    for (uint32_t larger = fit->size_class; larger <= LAST_SEGMENT_CLASS; larger++) {
        if (heap_refill_elsewhere(actor, larger, NO_PAGE)) {
            fit->size_class = larger;
            return true;
        }
    }
    for (uint32_t smaller = fit->size_class - 1;
         smaller >= FIRST_SEGMENT_CLASS && fit_slots(whole_block(smaller)) >= least_slots;
         smaller--) {
        if (heap_refill_elsewhere(actor, smaller, NO_PAGE)) {
            *fit = whole_block(smaller);
            return true;
        }
    }
    return false;
}

/* At the old size, so that the old block can repay it. */
static bool borrow(struct actor *actor, uint64_t least_slots, uint32_t old_buckets, struct fit *fit)
{
    struct fit loan = {LAST_SEGMENT_CLASS, old_buckets};
    bool lent = fit_slots(loan) >= least_slots &&
                old_buckets <= whole_block(LAST_SEGMENT_CLASS).buckets &&
                heap_refill_from_reserve(actor, loan.size_class, RESERVE_FOR_LOANS);
    if (lent)
        *fit = loan;
    return lent;
}

vershm_status segment_prepare(struct actor *actor, const struct view *old, uint64_t records,
                              enum need need, struct fit *fit)
{
    uint32_t old_buckets = old->segment ? word_top(old->entry_word) : 0;
    *fit = segment_fit(records);
    if (need == NEED_SHRINK)
        return heap_refill(actor, fit->size_class) ? VERSHM_OK : VERSHM_FULL;
    if (need == NEED_MOVE)
        return find_any_size(actor, records + 1, fit) ? VERSHM_OK : VERSHM_FULL;

    /* An eighth to spare, or in a segment of a few lines, one slot. */
    uint64_t tight_slots = records + records / 32 * 4 + 1;
    /* In a full store, keys that only come and go must not cost the records a page. */
    bool churned = old->segment && load_relaxed(&old->segment->used) > records;
    if (churned && load_relaxed(&actor->control->cramped) && !actor->evicts &&
        (find_any_size(actor, tight_slots, fit) || borrow(actor, tight_slots, old_buckets, fit)))
        return VERSHM_OK;
    vershm_status status = heap_prepare(actor, fit->size_class);
    /* A segment that is only crowded gains nothing from a successor that is all but full. */
    uint64_t least_slots = need == NEED_SLOT ? records + 1 : tight_slots;
    if (status == VERSHM_FULL &&
        (find_any_size(actor, least_slots, fit) || borrow(actor, least_slots, old_buckets, fit)))
        return VERSHM_OK;
    return status;
}

static vershm_status block_create(struct actor *actor, struct fit fit, enum block_kind kind,
                                  struct place place, enum guard guard, uint64_t *reference)
{
    vershm_status status = heap_take(actor, fit.size_class, BLOCK_RAW, guard, reference);
    if (status != VERSHM_OK)
        return status;
    struct segment *segment = (void *)block_state(actor, *reference);
    shared_clear(&segment->parent,
                 sizeof *segment - sizeof segment->state + fit_slots(fit) * sizeof(shared_u64));
    store_relaxed(&segment->parent, place.parent);
    store_relaxed(&segment->index, place.index);
    uint64_t epoch = load_acquire(&actor->control->epoch);
    store_relaxed(&segment->born, epoch + 1);
    store_release(&segment->state, state_make(kind, word_tag(*reference), 0));
    return VERSHM_OK;
}

vershm_status segment_create(struct actor *actor, struct fit fit, uint64_t records,
                             struct place place, enum guard guard, uint64_t *entry)
{
    uint64_t reference = 0;
    vershm_status status = block_create(actor, fit, BLOCK_SEGMENT, place, guard, &reference);
    if (status != VERSHM_OK)
        return status;
    struct segment *segment = (void *)block_state(actor, reference);
    store_relaxed(&segment->used, records);
    store_relaxed(&segment->removals_to_look, records / 2);
    *entry = word_with_top(reference | ENTRY_SEGMENT, fit.buckets);
    return VERSHM_OK;
}

vershm_status node_create(struct actor *actor, struct place place, enum guard guard,
                          uint64_t *entry)
{
    struct fit fit = whole_block(FIRST_SEGMENT_CLASS);
    while (fit_slots(fit) < NODE_ENTRIES)
        fit = whole_block(fit.size_class + 1);
    uint64_t reference = 0;
    vershm_status status = block_create(actor, fit, BLOCK_NODE, place, guard, &reference);
    *entry = reference | ENTRY_NODE;
    return status;
}

void index_free(struct actor *actor, uint64_t word)
{
    struct segment *node = node_follow(actor, word);
    if (node && state_kind(load_relaxed(&node->state)) == BLOCK_NODE) {
        for (uint32_t child = 0; child < NODE_ENTRIES; child++) {
            uint64_t entry = load_relaxed(&node->slots[child]);
            guard_set(actor, GUARD_PART, entry);
            store_release(&node->slots[child], 0);
            if (segment_follow(actor, entry))
                heap_free(actor, entry);
        }
    }
    heap_free(actor, word);
}
