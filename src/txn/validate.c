#include "txn/validate.h"

#include "clients/contention.h"
#include "recovery/recovery.h"
#include "system/error.h"
#include "tree/cursor.h"

#include <stdlib.h>

enum { MAX_VALIDATIONS = 16 };

/* A commit that read the clock in time may yet keep a record that looks expired. */
static bool is_in_doubt(const struct view *view, bool expired)
{
    return view->claim && claim_is_undecided(view) && ((view->status & STATUS_READS) || expired);
}

/* One step towards a tombstone. A lock in the way is most likely that of a dead client. */
static OUT_OF_LINE vershm_status make_expiry_final(struct actor *actor, const struct key *key)
{
    struct view view;
    vershm_status status = record_clear_way(actor, key, &view);
    guard_clear(actor);
    return status == VERSHM_BUSY ? recovery_reap_holders(actor, key) : status;
}

/* What a key is, once no other commit can have changed it unseen. */
HOT vershm_status read_beyond_doubt(struct txn *txn, const struct key *key, bool *exists,
                                    uint64_t *revision)
{
    struct actor *actor = txn->actor;
    for (;;) {
        struct view view;
        vershm_status status = index_find(actor, key, &view);
        if (status != VERSHM_OK)
            return status;
        bool own = unlikely(view.claim) && actor->attempt && view.mode != CLAIM_SHARED &&
                   view.owner == actor->client_id;
        bool dated = view.deadline_ms != VERSHM_NO_EXPIRY;
        *revision = own ? view_revision(&view) : view_apply_expiry(actor, &view);
        *exists = view_exists(&view);
        bool expired = unlikely(dated) && !*exists;
        if (expired && txn->in_store) {
            if ((status = make_expiry_final(actor, key)) != VERSHM_OK)
                return status;
            continue;
        }
        if (unlikely(dated) && !view_holds(actor, &view))
            continue;
        if (likely(!is_in_doubt(&view, expired)) || own)
            return VERSHM_OK;
        if (claim_decide(actor, &view)) {
            if (actor_lost_commit(actor))
                return VERSHM_CONFLICT;
        } else if (client_is_alive(actor, view.owner)) {
            return fail(VERSHM_CONFLICT,
                        "a stalled commit has claimed %s, and a read-only handle cannot abort it",
                        quote(key_bytes(key)).text);
        } else if (load_seq(&client_at(actor, view.owner)->status) == view.status) {
            /* Its owner died undecided, so it will never commit. */
            return VERSHM_OK;
        }
    }
}

vershm_status validate_item(struct txn *txn, struct item *item)
{
    struct key key = item_key(&txn->set, item);
    bool exists = false;
    uint64_t revision = 0;
    vershm_status status = read_beyond_doubt(txn, &key, &exists, &revision);
    return status == VERSHM_OK ? txn_observe(txn, item, exists, revision) : status;
}

/* Each survey writes over the last one's. */
struct trail {
    struct buffer marks;
    size_t size;
    size_t earlier_size;
    bool differs;
};

static vershm_status leave_mark(struct trail *trail, const void *mark, size_t size)
{
    vershm_status status = buffer_fit(&trail->marks, trail->size + size);
    if (status != VERSHM_OK)
        return status;
    unsigned char *at = trail->marks.bytes + trail->size;
    trail->size += size;
    trail->differs =
        trail->differs || trail->size > trail->earlier_size || memcmp(at, mark, size) != 0;
    memcpy(at, mark, size);
    return VERSHM_OK;
}

static vershm_status require_missing(struct txn *txn, vershm_bytes bytes, struct trail *trail)
{
    struct key key = key_make(txn->actor, bytes.data, (uint32_t)bytes.size);
    bool exists = false;
    uint64_t revision = 0;
    vershm_status status = read_beyond_doubt(txn, &key, &exists, &revision);
    if (status != VERSHM_OK || !exists)
        return status == VERSHM_OK ? leave_mark(trail, &revision, sizeof revision) : status;
    contention_count(txn->actor, key.hash);
    return fail(VERSHM_CONFLICT, "%s has come into a range that the transaction read",
                quote(bytes).text);
}

static vershm_status survey_range(struct txn *txn, const struct range_read *range,
                                  struct trail *trail)
{
    struct cursor cursor;
    span_copy(&cursor.rest, &range->span);
    if (!range->complete)
        span_end_with(&cursor.rest, range_key(&txn->set, range, range->count - 1));
    uint32_t met = 0;
    vershm_status status = VERSHM_OK;
    for (cursor_begin(&cursor); status == VERSHM_OK && !cursor.done;) {
        client_show_progress(txn->actor);
        if ((status = cursor_step(txn->actor, &cursor)) != VERSHM_OK)
            break;
        uint64_t leaf[] = {cursor.leaf, cursor.born, cursor.status};
        status = leave_mark(trail, leaf, sizeof leaf);
        for (uint32_t i = 0; status == VERSHM_OK && i < cursor.count; i++) {
            vershm_bytes key = cursor.entries[i].key;
            int order = 1;
            while (met < range->count &&
                   (order = span_compare(&range->span, range_key(&txn->set, range, met), key)) <=
                       0) {
                met++;
                if (order == 0)
                    break;
            }
            if (order != 0)
                status = require_missing(txn, key, trail);
        }
    }
    return status;
}

static OUT_OF_LINE vershm_status survey_ranges(struct txn *txn, struct trail *trail)
{
    *trail = (struct trail){.marks = trail->marks, .earlier_size = trail->size};
    vershm_status status = VERSHM_OK;
    for (const struct range_read *range = txn->set.ranges; range && status == VERSHM_OK;
         range = range->older)
        if (!range->forgotten && (range->complete || range->count))
            status = survey_range(txn, range, trail);
    trail->differs |= trail->size != trail->earlier_size;
    return status;
}

/* One pass. A reading that is renewed here (see txn_observe_change()) is too late for the items
 * that were validated before it. */
HOT vershm_status validate_items(struct txn *txn, bool written_too, bool *renewed)
{
    for (uint32_t i = 0; i < txn->set.count; i++) {
        struct item *item = &txn->set.items[i];
        txn_show_progress(txn, i);
        if (!(written_too ? item->read : item_is_unprotected(item)))
            continue;
        uint64_t version = item->version;
        vershm_status status = validate_item(txn, item);
        if (status != VERSHM_OK)
            return status;
        *renewed |= item->version != version;
    }
    return VERSHM_OK;
}

static OUT_OF_LINE vershm_status validate(struct txn *txn, bool written_too)
{
    struct trail trail = {0};
    bool has_ranges = unlikely(txn->set.ranges);
    vershm_status status = has_ranges ? survey_ranges(txn, &trail) : VERSHM_OK;
    bool renewed = true;
    for (uint32_t passes = 0; status == VERSHM_OK && renewed; passes++) {
        renewed = false;
        if (passes == MAX_VALIDATIONS)
            status =
                fail(VERSHM_CONFLICT, "%s",
                     trail.differs ? "others kept adding and removing keys beside a range that "
                                     "the transaction read"
                                   : "the transaction read too many missing keys to check "
                                     "them all while others remove records");
        else if ((status = validate_items(txn, written_too, &renewed)) == VERSHM_OK && has_ranges)
            status = survey_ranges(txn, &trail);
        renewed |= trail.differs;
    }
    if (has_ranges)
        free(trail.marks.bytes);
    return status;
}

vershm_status validate_unprotected(struct txn *txn)
{
    return validate(txn, false);
}

vershm_status validate_all(struct txn *txn)
{
    if (txn->stale)
        return fail(VERSHM_CONFLICT, "a record has changed since the transaction was told of it");
    return validate(txn, true);
}
