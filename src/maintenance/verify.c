#include "maintenance/verify.h"

#include "maintenance/observer.h"
#include "records/claim_list.h"
#include "records/expiry.h"
#include "system/error.h"
#include "tree/leaf.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

/* A segment that is rebuilt this often while we look at it is left unjudged. */
enum { MAX_LOOKS = 64 };

void verify_problem(struct verifier *verifier, const char *format, ...)
{
    char sentence[384];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(sentence, sizeof sentence, format, arguments);
    va_end(arguments);
    verifier->report.problems++;
    if (verifier->observer.problem)
        verifier->observer.problem(sentence, verifier->observer.context);
}

/* Each of the next functions returns what is wrong, or NULL. It may have looked at a reused block,
 * so a fault counts only if the view still holds. */

static const char *block_fault(const struct verifier *verifier, uint64_t word, enum block_kind kind,
                               uint64_t size)
{
    struct actor *actor = verifier->actor;
    if (!actor_follow(actor, word, size))
        return "lies outside the file";
    if (!verifier->salvage && class_bytes[page_class_of_block(actor, word)] < size)
        return "is not in a block of its size";
    uint64_t state = load_seq(block_state(actor, word));
    if (state_kind(state) != kind)
        return state_kind(state) == BLOCK_FREE ? "is in a free block"
                                               : "is in a block of another kind";
    return kind != BLOCK_CHUNK && state_tag(state) != word_tag(word) ? "is in a reused block"
                                                                     : NULL;
}

static const char *chunks_fault(const struct verifier *verifier, const struct view *view)
{
    struct actor *actor = verifier->actor;
    uint64_t size = 0;
    struct chunk_table *table = value_chunks(actor, view->value, view->shape, &size);
    if (!table)
        return "has an impossible size";
    const char *fault =
        block_fault(verifier, view->value, BLOCK_LARGE, value_large_bytes(view->shape, size));
    for (uint64_t index = 0; !fault && index < chunk_count(size); index++) {
        uint64_t offset = load_seq(&table->chunks[index]);
        struct chunk *chunk = actor_follow(actor, offset, sizeof *chunk);
        if (!chunk ||
            block_fault(verifier, offset, BLOCK_CHUNK, sizeof *chunk + chunk_bytes(size, index)) ||
            load_relaxed(&chunk->parent) != word_offset(view->value) ||
            load_relaxed(&chunk->index) != index)
            fault = "has lost a part of its value";
    }
    return fault;
}

static const char *claim_fault(const struct verifier *verifier, const struct view *view,
                               const struct key *key)
{
    bool shared = view->mode == CLAIM_SHARED;
    uint64_t block = view->word - (shared ? offsetof(struct share, claim)
                                          : word_offset(view->word) % sizeof(struct claim_list));
    if (load_relaxed(&view->claim->hash) != key->hash ||
        block_fault(verifier, block, shared ? BLOCK_SHARE : BLOCK_CLAIM_LIST,
                    shared ? sizeof(struct share) : sizeof(struct claim_list)))
        return "is under a damaged lock or commit";
    return NULL;
}

static const char *record_fault(const struct verifier *verifier, const struct view *view,
                                const struct key *key)
{
    uint64_t size =
        BLOCK_HEADER_BYTES + shape_head_size(view->shape) + shape_value_size(view->shape);
    const char *fault = view->shape & SHAPE_LARGE
                            ? chunks_fault(verifier, view)
                            : block_fault(verifier, view->value, BLOCK_VALUE, size);
    if (fault)
        return fault;
    uint32_t unknown = SHAPE_SPARE | (verifier->actor->store->annex_pages ? 0 : SHAPE_EXPIRES);
    bool may_leave = verifier->actor->ordered && !view_exists(view) && !view->claim;
    if ((view->shape & unknown) || ((view->value & WORD_LEAVING) && !may_leave) ||
        (view_exists(view) && (view->shape & SHAPE_NAME)))
        return "has unknown flags";
    if (view->version >= VERSION_LIMIT || (view_exists(view) && view->version == VERSHM_ABSENT))
        return "has an impossible version";
    if ((view->word & WORD_FROZEN) && !load_seq(&view->segment->successor) && !verifier->salvage)
        return "is frozen for no rebuild";
    if (view->claim && (fault = claim_fault(verifier, view, key)))
        return fault;

    /* This also finds a key that has two slots, or that lies behind an empty one. */
    struct view found;
    if (index_search(verifier->actor, key, &found) != VERSHM_OK || !found.value ||
        found.entry_word != view->entry_word ||
        found.slot - found.segment->slots != view->slot - view->segment->slots)
        return "is not where its key leads";

    if (!verifier->actor->ordered || verifier->salvage || !view_exists(view))
        return NULL;
    /* A tree that cannot be read has its own report. */
    struct spot spot;
    leaf_approach(verifier->actor, key_bytes(key), key->hash, &spot);
    bool missing = leaf_peek(verifier->actor, &spot) == VERSHM_OK && !spot.found;
    return missing ? "is missing from the tree of keys" : NULL;
}

static const char *segment_fault(const struct verifier *verifier, const struct view *view)
{
    const char *fault =
        block_fault(verifier, view->entry_word, BLOCK_SEGMENT, entry_bytes(view->entry_word));
    if (!fault && (load_relaxed(&view->segment->parent) != view->place.parent ||
                   load_relaxed(&view->segment->index) != view->place.index))
        return "belongs elsewhere";
    if (!fault && load_seq(&view->segment->floor) >= VERSION_LIMIT)
        return "has an impossible version floor";
    return fault;
}

static void raise_floor(struct verifier *verifier, uint64_t version)
{
    if (version < VERSION_LIMIT)
        verifier->floor = max_u64(verifier->floor, version);
}

/* Counts the slot's record, or reports it. False: the segment is no longer current. */
static bool verify_slot(struct verifier *verifier, struct view *view, uint32_t slot,
                        uint64_t *records, vershm_status *status)
{
    struct slot_key slot_key;
    const char *fault;
    do {
        if (!index_read_slot(verifier->actor, view, slot, &slot_key))
            return false;
        fault = view->value ? record_fault(verifier, view, &slot_key.key) : NULL;
    } while (fault && !view_holds(verifier->actor, view));

    if (view->value && !fault)
        (void)view_apply_expiry(verifier->actor, view);
    if (!slot_key.sound)
        verify_problem(verifier,
                       "slot %" PRIu32 " of the segment at offset %" PRIu64 " leads to no record",
                       slot, word_offset(view->entry_word));
    else if (fault)
        verify_problem(verifier, "the record %s at offset %" PRIu64 " %s",
                       quote(key_bytes(&slot_key.key)).text, word_offset(view->value), fault);
    else if (view_exists(view) && verifier->salvage)
        *status = verifier->salvage(verifier, &slot_key.key);
    else
        *records += view_exists(view);
    if (view->value && !fault && !view_exists(view))
        raise_floor(verifier, view->version);
    return true;
}

struct verification {
    struct verifier *verifier;
    uint32_t looks; /* At the present hashes. */
};

static vershm_status verify_entry(struct actor *actor, struct view *view, uint64_t hash,
                                  void *context, bool *again)
{
    struct verification *verification = context;
    struct verifier *verifier = verification->verifier;
    if (!view && actor->map_error)
        return fail_to_reach(actor, "entry of the index", 0);
    if (!view)
        verify_problem(verifier, "the index has lost the keys whose hashes begin at %#018" PRIx64,
                       hash);

    vershm_status status = VERSHM_OK;
    uint64_t records = 0;
    if (view && view->segment) {
        const char *fault = segment_fault(verifier, view);
        *again = !view_holds(actor, view);
        if (fault && !*again)
            verify_problem(verifier, "the segment at offset %" PRIu64 " %s",
                           word_offset(view->entry_word), fault);
        /* What is not a segment would give a problem for each slot. */
        bool readable = !fault || state_kind(load_seq(&view->segment->state)) == BLOCK_SEGMENT;
        for (uint32_t slot = 0;
             readable && slot < entry_slots(view->entry_word) && !*again && status == VERSHM_OK;
             slot++)
            *again = !verify_slot(verifier, view, slot, &records, &status);
    }
    if (status != VERSHM_OK || (*again && (++verification->looks < MAX_LOOKS || verifier->salvage)))
        return status;
    if (view && !*again)
        raise_floor(verifier, view_floor(view));
    verifier->report.not_judged += *again;
    verifier->report.records += records;
    verification->looks = 0;
    *again = false;
    return observe_progress(&verifier->observer, hash / (UINT64_MAX / PROGRESS_OF_INDEX + 1),
                            verifier->progress_total);
}

vershm_status verify_index(struct verifier *verifier)
{
    return index_walk(verifier->actor, verify_entry, &(struct verification){verifier, 0});
}

void verify_report(const struct verifier *verifier, vershm_report *report)
{
    if (!report)
        return;
    uint32_t struct_size = report->struct_size;
    *report = verifier->report;
    report->struct_size = struct_size;
}
