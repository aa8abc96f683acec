/* Tells from the store which of the library's paths were taken, so that a test can fail if
 * the one that it is about never was. */
#ifndef STEPS_SIGHT_H
#define STEPS_SIGHT_H

#include "harness/history.h"

enum sight {
    /* Changes between two glances. Rebuilds and vacating are seen only at the root. */
    SAW_REBUILD = 1 << 0,
    SAW_SPLIT = 1 << 1,
    SAW_VACATE = 1 << 2,
    SAW_WRAP = 1 << 3,
    SAW_RECARVE = 1 << 4,
    SAW_GROWTH = 1 << 5,
    SAW_AUDIT = 1 << 6,
    SAW_DROP = 1 << 7,
    SAW_RECOVERY = 1 << 8,
    SAW_QUEUE = 1 << 9,
    SAW_DEADLOCK = 1 << 10,
    SAW_BURIAL = 1 << 11, /* A tombstone dropped, but not by an audit. */
    SAW_SHRINK = 1 << 12, /* Of a segment. */
    SAW_LOAN = 1 << 13,   /* A segment has come to lie in the page for loans. */
    SAW_REPAYMENT = 1 << 14,
    SAW_NO_SPLIT = 1 << 15, /* A node has been freed, as only a split that fails does. */
    SAW_EXPIRY = 1 << 16,   /* A writer has removed an expired record. */
    SAW_PUT_OFF = 1 << 17,  /* The region's earliest deadline. */
    SAW_EVICTION = 1 << 18,
    SAW_MOVE = 1 << 19, /* Of a record without a deadline, to another page. */
    SAW_PUNCH = 1 << 20,
    SAW_FILL = 1 << 21, /* Of a hole. */
    /* States at the second. */
    SAW_CARVING = 1 << 22,
    SAW_RESERVE = 1 << 23, /* Being carved. */
    SAW_PIN = 1 << 24,
    SAW_LOCKS = 1 << 25,
    SAW_COMMITTING = 1 << 26,
    SAW_COMMITTED = 1 << 27,
    SAW_BACKUP = 1 << 28,
    SAW_CUT = 1 << 29, /* A backup that is not past its first page. */
    /* A change again. */
    SAW_GRAFT = 1 << 30, /* The root word of the tree of keys has moved on. */
};

struct glance {
    uint64_t root[1 << ROOT_BITS];
    uint32_t classes[VERSHM_MIN_STORE_SIZE / PAGE_BYTES];
    uint64_t tree_root;
    uint64_t epoch;
    uint64_t pages;
    uint64_t audits;
    uint64_t drops;
    uint32_t dropped_slots;
    uint32_t nodes;
    uint32_t segments;
    uint32_t slots;
    uint32_t lent_segments;
    uint32_t dated_records; /* And tombstones. */
    uint32_t holes;
    uint64_t new_node; /* That a client is making. */
    uint64_t region_due;
    uint64_t expirations;
    uint64_t evictions;
    struct whereabouts {
        uint32_t version;
        uint32_t page;
    } undated[KEYS];
    uint64_t recoveries;
    uint64_t lock_waits;
    uint64_t deadlocks;
};

struct glance glance_at(const struct control *control);
uint32_t sights_now(const struct control *control);

/* Changes and states. Renews the glance. */
uint32_t sights_since(const struct control *control, struct glance *glance);

#define must_have_seen(sights, wanted) \
    must_say(!((wanted) & ~(sights)), "the sights %#x were never seen", (wanted) & ~(sights))

#endif
