/* Writing one record.
 *
 * A write fills a private block and swings the record's version word to it with one CAS, which is
 * its commit point. A delete only sets the word's tombstone flag, so it needs no space. Lock-free:
 * a CAS fails only because another succeeded, and whatever stands in the way is helped or aborted.
 * A kill before the CAS leaves the new block, and one after it the old, under the writer's guard.
 *
 * Nothing here waits for a lock: a write that meets one gives VERSHM_BUSY. That, VERSHM_STALE and
 * VERSHM_NOT_FOUND come without a sentence. */
#ifndef VERSHM_WRITE_H
#define VERSHM_WRITE_H

#include "clients/watch.h"
#include "records/expiry.h"

struct change {
    vershm_bytes value;
    bool erase;
    uint64_t expected;
    uint64_t version; /* 0: the next. A restore names it, and an older one is then VERSHM_STALE. */
    int64_t deadline_ms; /* Of a put. May be VERSHM_KEEP_EXPIRY. */
    bool touch;          /* The value is that of the expected version, which it keeps. */
};

INTERNAL vershm_status record_put(struct actor *actor, const struct key *key,
                                  const struct change *change, uint64_t *version);
INTERNAL vershm_status record_delete(struct actor *actor, const struct key *key, uint64_t expected,
                                     uint64_t *version);

/* Reports the new version, or on VERSHM_STALE the actual one. */
HOT vershm_status record_write(struct actor *actor, const struct key *key,
                               const struct change *change, uint64_t *version)
{
    return change->erase ? record_delete(actor, key, change->expected, version)
                         : record_put(actor, key, change, version);
}

INTERNAL vershm_status record_clear_way(struct actor *actor, const struct key *key,
                                        struct view *view);

/* record_locate() without its common case. */
HOT vershm_status record_search(struct actor *actor, const struct key *key, struct view *view)
{
    /* Through a copy, so that the caller's view can stay in registers. */
    struct view found;
    vershm_status status = record_clear_way(actor, key, &found);
    *view = found;
    return status;
}

/* Leaves a view whose word is not frozen, a claim, leaving or expired, having helped, aborted and
 * settled as needed. On VERSHM_BUSY the word is a lock. VERSHM_CONFLICT: the caller's own attempt
 * to commit was aborted while it waited for another. */
HOT vershm_status record_locate(struct actor *actor, const struct key *key, struct view *view)
{
    if (likely(index_guess(actor, key, FOR_WRITING, view) && view_holds(actor, view)))
        return VERSHM_OK;
    return record_search(actor, key, view);
}

/* The CAS, on a view that is guarded and fenced. `fresh` is 0 for a delete: see record_erase(). */
HOT bool record_replace(struct actor *actor, const struct view *view, version_word fresh,
                        uint64_t version)
{
    /* [cut] Between the lookup and its validation: see backup.h. */
    uint64_t backup = load_seq(&actor->control->backup);
    if (unlikely(!view_holds(actor, view)))
        return false;
    if (view->value)
        snapshot_keep(actor, backup, view->value);
    if (fresh)
        value_stamp(actor, fresh, version, backup);
    /* [publish] Pairs with the loads of the word in index.h. */
    if (unlikely(!cas_seq(view->slot, view->word, fresh ? fresh : view->word | WORD_TOMBSTONE)))
        return false;

    if (!view->value)
        add_relaxed(&view->segment->used, 1);
    else if (fresh)
        value_release(actor, view->word, GUARD_WORD);
    return true;
}

/* Each of these is one try at a record whose word is neither frozen nor a claim. They leave their
 * guards up, and they need no GUARD_FRESH, so they can be used in cleaning up. */

INTERNAL bool record_erase(struct actor *actor, const struct view *view, enum burial burial);

/* The same for one whose deadline has passed. */
INTERNAL bool record_expire(struct actor *actor, const struct view *view, enum burial burial);

/* Copies a small record to a block from the cache: a write that nobody can tell from none. */
INTERNAL bool record_move(struct actor *actor, const struct key *key, const struct view *view);

HOT void record_finish(struct actor *actor, const struct key *key)
{
    guard_clear(actor);
    count_one(&actor->client->commits);
    watch_notify(actor, key->hash);
}

/* The common case of record_write(): one try at a small record that exists and is as expected. It
 * returns the new version, or VERSHM_ABSENT if it has changed nothing. */
HOT uint64_t record_update_quickly(struct actor *actor, const struct key *key, vershm_bytes value,
                                   uint64_t expected)
{
    enum { MAX_QUICK_BYTES = 4096 }; /* A longer value is not worth building twice. */
    struct view view;
    if (unlikely(value.size > MAX_QUICK_BYTES || !index_guess(actor, key, FOR_WRITING, &view) ||
                 (expected != view.version && expected != VERSHM_ANY)))
        return VERSHM_ABSENT;
    version_word fresh;
    view_guard(actor, &view);
    if (likely(value_create(actor, key, value, VERSHM_NO_EXPIRY, GUARD_FRESH, &fresh) ==
               VERSHM_OK)) {
        heat_note_write(actor, fresh, view.word);
        if (likely(record_replace(actor, &view, fresh, view.version + 1))) {
            record_finish(actor, key);
            return view.version + 1;
        }
        value_free(actor, fresh);
    }
    guard_clear(actor);
    return VERSHM_ABSENT;
}

/* Gives a key that the view did not find a slot, with a tombstone in it that can be claimed. The
 * caller looks again. Leaves GUARD_FRESH alone. */
INTERNAL vershm_status record_hold_place(struct actor *actor, const struct key *key,
                                         const struct view *view);

#endif
