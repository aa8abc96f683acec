/* The fixtures as files of a test's own, and what a store that comes from them must hold. */
#ifndef TESTS_UNPACKED_H
#define TESTS_UNPACKED_H

#include "fixture.h"
#include "support.h"

/* Returns the path. */
const char *unpack(const char *name, const char *path);

/* Both skip the test on a platform that cannot open the store of format 1. */
void need_first_store(void);
void unpack_first_store(const char *path);

vershm_stats stats_of(const char *path);
#define format_of(path) (stats_of(path).format)

/* The store is clean, and has the fixture's records at their versions and no others. */
#define must_hold_fixture(path) must_hold_first_records(path, FIXTURE_RECORDS)
void must_hold_first_records(const char *path, unsigned count);
/* That; and every record can be written, and no deleted key gets an old version again. */
void must_open_whole(const char *path);

#endif
