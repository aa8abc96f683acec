/* What the tests of expiry, eviction and reclaiming share. */
#ifndef TESTS_CACHE_H
#define TESTS_CACHE_H

#include "support.h"
#include "wall_clock.h"

/* Time. A suite with .init = stop_clock begins each test at START_MS. */

#define START_MS INT64_C(1800000000000)
enum { TTL_MS = 60000 };
void stop_clock(void);

/* Stores */

/* Opens or creates store_path(), with these flags as well as VERSHM_CREATE. */
vershm *store_open_with(uint32_t flags, uint64_t max_size);
/* The memory or disk space that the file occupies. */
uint64_t allocated_bytes(const char *path);
/* The control region of store_path(), and the rest of the file behind it. */
const struct control *store_control(void);
/* How many audits of a page that store has begun. They are the unit of the work of reclaiming. */
uint64_t store_audits(void);

/* Records */

/* Writes whatever the version; returns the new one. */
uint64_t put_text_ttl(vershm *db, const char *key, const char *text, int64_t ttl_ms);
/* The record must exist. */
int64_t ttl_of(vershm *db, const char *key);
/* Puts zeroes under number_key(number), which is quicker than a payload. */
vershm_status put_blank(vershm *db, uint64_t number, size_t size, int64_t ttl_ms);
/* How many of the keys from `first` to before `end` exist. This is a scan, and so no use of them.
 */
uint64_t count_range(vershm *db, uint64_t first, uint64_t end);
/* From 0 to most, with each power of two about as likely as the next. */
size_t random_size(rng *random, size_t most);

/* Freezing */

/* Stops this child with SIGSTOP after the delay, at whatever instruction it has reached by then. A
 * delay of 0 calls that off. */
void freeze_self_after(int64_t delay_ns);

#endif
