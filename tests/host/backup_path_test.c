/* A backup replaces no store, link or device, even one that comes to its path while it runs. */
#include "harness/host.h"

#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

enum intruder { STORE, LINK, FIFO, INTRUDERS };

static const char *path;

static vershm *open_source(void)
{
    path = temp_path("backup");
    vershm *db = store_open();
    put_text(db, "key", "value");
    return db;
}

/* Takes the place of whatever is at the path. Returns the intruder's inode. */
static ino_t intrude(enum intruder intruder)
{
    const char *aside = temp_path("aside");
    if (intruder == STORE)
        vershm_close(store_open_at(aside, NULL));
    else
        must_eq(intruder == LINK ? symlink("elsewhere", aside) : mkfifo(aside, 0600), 0);
    struct stat status;
    must(lstat(aside, &status) == 0 && rename(aside, path) == 0);
    return status.st_ino;
}

static void must_survive_alone(ino_t inode)
{
    struct stat status;
    must_eq(lstat(path, &status), 0);
    must_say(status.st_ino == inode, "the backup replaced what had come to its path");
    must_eq(count_entries(test_dir()), 2);
    must_eq(unlink(path), 0);
}

struct intrusion {
    enum intruder intruder;
    ino_t inode;
};

static vershm_status intrude_once(uint64_t done, uint64_t total, void *context)
{
    (void)done, (void)total;
    struct intrusion *intrusion = context;
    if (!intrusion->inode)
        intrusion->inode = intrude(intrusion->intruder);
    return VERSHM_OK;
}

Test(backup_path, what_arrives_during_the_copy_is_not_replaced)
{
    vershm *db = open_source();
    for (unsigned over_earlier = 0; over_earlier < 2; over_earlier++) {
        for (enum intruder intruder = 0; intruder < INTRUDERS; intruder++) {
            struct intrusion intrusion = {intruder, 0};
            vershm_observer observer = VERSHM_OBSERVER_INIT;
            observer.progress = intrude_once;
            observer.context = &intrusion;
            if (over_earlier)
                must_ok(vershm_backup(db, path));
            must_give(vershm_backup_observed(db, path, &observer), VERSHM_INVALID);
            must_survive_alone(intrusion.inode);
        }
    }
    store_finish(db);
}

/* It may succeed: the store may come after the backup is in place. */
static void back_up_under_trace(unsigned index, void *db)
{
    (void)index;
    put_text(db, "key", "value");
    trace_me();
    vershm_status status = vershm_backup(db, path);
    must_say(status == VERSHM_OK || status == VERSHM_INVALID, "%s", vershm_last_error());
}

static void intrude_after_each_call(bool over_earlier)
{
    need_ptrace();
    vershm *db = open_source();
    for (unsigned calls = 0;; calls++) {
        if (over_earlier)
            must_ok(vershm_backup(db, path));
        pid_t pid = traced_start(back_up_under_trace, 0, db);
        for (unsigned i = 0; i < calls; i++) {
            if (traced_next_call(pid) == TRACE_END) {
                store_finish(db);
                return;
            }
        }
        ino_t inode = intrude(STORE);
        while (traced_next_call(pid) != TRACE_END)
            continue;
        must_survive_alone(inode);
    }
}

Test(backup_path, store_that_arrives_after_any_system_call_is_not_replaced)
{
    intrude_after_each_call(false);
}

Test(backup_path, store_that_displaces_an_earlier_backup_is_not_replaced)
{
    intrude_after_each_call(true);
}
