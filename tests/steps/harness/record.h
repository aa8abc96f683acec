/* One record, as a store with one client would have it, for the search in order.c.
 *
 * A record may go without a delete: once its deadline has come, at any time in a store that evicts
 * its kind, and while vershm_delete_prefix() runs. It is then gone for good. It never goes while a
 * transaction that has seen it under a lock holds that.
 *
 * It must be missing to a call that begins after its deadline, unless a lock that was asked for in
 * time may be in force; and to one that begins after a vershm_delete_prefix() that had to find it.
 *
 * A call that neither writes nor locks can only report an expired record as missing. It stays, for
 * a write or a lock that began before the deadline. But after such a report, nobody who locks it
 * alone may find it. And after a read-only transaction's, no commit by claims may rest on it. */
#ifndef STEPS_RECORD_H
#define STEPS_RECORD_H

#include "harness/history.h"

/* It has no padding, as the search hashes it. The times are on the history's clock. */
struct record {
    uint32_t value;
    uint32_t version; /* 0: missing, or nobody has seen it yet. */
    uint32_t highest; /* The key's versions have been at least this high. */
    uint16_t deadline;
    uint16_t held_until;
    uint16_t exists_since; /* These two are kept only for a history with an EVENT_CLEAR. */
    uint16_t last_seen;
    uint16_t reported; /* As missing: enum report. */
    uint16_t hidden;   /* From the event that is being applied. */
};

/* Before the rest, once the history is complete. */
void record_study_history(void);

/* An event meets a key in one of these two ways, and then applies its accesses. Each returns
 * whether that is possible. */
bool record_stays(struct record *record, const struct event *event, uint32_t key);
bool record_goes(struct record *record, const struct event *event, uint32_t key);
bool record_apply(struct record *record, const struct event *event, const struct access *access);

#endif
