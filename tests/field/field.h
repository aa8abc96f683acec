/* What the tests of hostile surroundings share. */
#ifndef TESTS_FIELD_H
#define TESTS_FIELD_H

#include "support.h"

/* Long enough to fall asleep in a queue, short enough to sit out. */
enum { SHORT_WAIT_MS = 50 };

/* Locks (actors.c). All are exclusive, and all but the few that say otherwise are on one key. */

#define LOCKED_KEY "seat"

/* Begins a transaction and locks key in it. */
vershm_txn *hold(vershm *db, const char *key);
/* What a request gives. The lock is released again. */
vershm_status try_lock(vershm *db, int32_t timeout_ms);
/* Nothing frees the lock: not a request that waits, not one that does not, not vershm_reclaim(). */
void must_stay_locked(vershm *db);

/* A child that has written "uncommitted" under the lock, and sleeps until it is killed. */
pid_t holder_start(vershm *db);
/* A child that is queued for the lock, and succeeds once it has had it. */
pid_t waiter_start(vershm *db);
noreturn void sleep_until_killed(void);

/* Records whose keys are numbers and whose values are payloads (actors.c) */

vershm_status put_row(vershm *db, uint64_t row, size_t size);
void put_rows(vershm *db, uint64_t first, uint64_t count, size_t size);
/* Inserts from row 0 until the store is full; returns how many went in. */
uint64_t fill_with_rows(vershm *db, size_t size);
void must_have_rows(vershm *db, uint64_t first, uint64_t count, size_t size);
void delete_rows(vershm *db, uint64_t first, uint64_t count);
/* Makes the file, and so its mapping, several times as large. */
void grow_store(vershm *db);

/* Files (files.c) */

void write_file(const char *path, const char *text);
void copy_file(const char *from, const char *to);
bool files_are_equal(const char *first, const char *second);
unsigned count_entries(const char *directory);

/* Namespaces and users (isolation.c). The calls that enter one need a child of their own. */

/* Skips the test if this machine does not let it make mount and PID namespaces. */
void need_namespaces(void);
void enter_mount_namespace(void);
/* A tmpfs of this size, which only this process and its children see. Returns its path. */
const char *mount_tmpfs(size_t size);
/* Makes the kernel seem to have booted anew, to this process. */
void pretend_reboot(void);
/* If root, becomes an ordinary user. */
void drop_privileges(void);
/* That, in an empty chroot: no file can be opened again by any name. */
void enter_jail(void);

/* PID 1 of new PID and mount namespaces. */
struct container {
    pid_t init;   /* As the test sees it. */
    pid_t keeper; /* Its parent, our child: it succeeds if init does, or is killed. */
};
struct container container_start(child_main *run, void *context);
void container_join(struct container container);
void container_kill(struct container container);

#endif
