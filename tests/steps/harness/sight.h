/* Tells from the control region which of the library's paths were taken, so that a test can fail if
 * the one that it is about never was. */
#ifndef STEPS_SIGHT_H
#define STEPS_SIGHT_H

#include "harness/puppet.h"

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
    SAW_BURIAL = 1 << 19, /* A tombstone dropped, but not by an audit. */
    /* States at the second. */
    SAW_CARVING = 1 << 11,
    SAW_RESERVE = 1 << 12, /* Being carved. */
    SAW_PIN = 1 << 13,
    SAW_LOCKS = 1 << 14,
    SAW_COMMITTING = 1 << 15,
    SAW_COMMITTED = 1 << 16,
    SAW_BACKUP = 1 << 17,
    SAW_CUT = 1 << 18, /* A backup that is not past its first page. */
};

struct glance {
    uint64_t root[1 << ROOT_BITS];
    uint32_t classes[VERSHM_MIN_STORE_SIZE / PAGE_BYTES];
    uint64_t epoch;
    uint64_t pages;
    uint64_t audits;
    uint64_t drops;
    uint32_t dropped_slots;
    uint32_t nodes;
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
