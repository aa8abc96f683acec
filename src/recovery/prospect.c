#include "recovery/prospect.h"

#include "recovery/victim.h"
#include "system/error.h"

#include <inttypes.h>

/* What eviction could make of the pages seen so far. */
struct prospect {
    uint64_t bytes;
    uint64_t data_bytes; /* Of the pages for records. */
    uint64_t index_bytes;
};

vershm_status prospect_add_spared(struct actor *actor, const struct key *key, uint64_t *bytes)
{
    struct reading old;
    vershm_status status = record_look(actor, key, &old);
    if (status == VERSHM_OK && old.exists && victim_may_be(actor, old.deadline_ms))
        *bytes += value_footprint(key->shape, old.size);
    return status;
}

/* A page of chunks does not show its records' deadlines, so each of those is asked. */
static uint32_t count_clearable(struct actor *actor, uint32_t page, uint32_t size_class)
{
    uint32_t blocks = class_blocks(size_class);
    if (actor->evicts == VERSHM_EVICT || pageset_has(actor, PAGES_WITH_TOMBSTONES, page) ||
        pageset_has(actor, PAGES_SUSPECT, page))
        return blocks;
    if (class_bytes[size_class] != MAX_INLINE_BYTES)
        return victim_class_of(actor, page) != CLASS_NONE
                   ? blocks
                   : page_count_offered(actor, page, size_class);
    uint32_t count = 0;
    for (uint32_t index = 0; index < blocks; index++) {
        uint64_t record = victim_record_of(actor, block_in_page(page, size_class, index));
        count += !record || victim_may_be(actor, value_deadline_at(actor, record));
    }
    return count;
}

static void survey_page(struct actor *actor, uint32_t page, struct prospect *prospect)
{
    if (!page_holds_blocks(actor, page))
        return;
    uint32_t size_class = page_class(actor, page);
    if (size_class >= FIRST_SEGMENT_CLASS && size_class != CLAIM_LIST_CLASS) {
        prospect->index_bytes += PAGE_BLOCK_BYTES;
        return;
    }
    prospect->data_bytes += PAGE_BLOCK_BYTES;
    prospect->bytes += class_is_for_data(size_class)
                           ? (uint64_t)count_clearable(actor, page, size_class) * PAGE_BLOCK_BYTES /
                                 class_blocks(size_class)
                           : PAGE_BLOCK_BYTES;
}

vershm_status prospect_check(struct actor *actor, uint64_t bytes)
{
    /* A large value's own block and its last chunk may each need a page of their class. */
    uint64_t wanted = bytes + UINT64_C(2) * PAGE_BYTES;
    uint32_t pages = actor_pages(actor);
    uint64_t max_pages = max_u64(actor->store->header.max_pages, pages);
    uint64_t growth = (max_pages - pages) * PAGE_BLOCK_BYTES;
    struct prospect prospect = {0};
    uint32_t page = load_relaxed(&actor->control->cursors.donor);
    for (uint32_t left = pages - FIRST_COMMON_PAGE; left && growth + prospect.bytes < wanted;
         left--)
        survey_page(actor, page = page_after(page, pages), &prospect);
    /* The index shrinks with the records. */
    uint64_t percent = 100 * (prospect.bytes + 1) / (prospect.data_bytes + 1);
    if (growth + prospect.bytes + prospect.index_bytes * percent / 100 >= wanted)
        return VERSHM_OK;
    return fail(VERSHM_FULL,
                "%s is too small: a write that needs %" PRIu64 " bytes cannot fit within its "
                "max_size of %" PRIu64 ", whatever is evicted",
                actor->store->file.path, bytes, max_pages * PAGE_BYTES);
}
