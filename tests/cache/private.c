/* VERSHM_PRIVATE: an open refuses a file that someone else could have planted or can change. */
#include "field.h"
#include "harness/cache.h"

#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>

enum { NOBODY = 65534, STRANGER = 65533 };

static void must_refuse(const char *path)
{
    static const uint32_t flags[] = {0, VERSHM_CREATE, VERSHM_RDONLY};
    for (size_t i = 0; i < COUNT_OF(flags); i++) {
        vershm *db;
        vershm_options options = VERSHM_OPTIONS_INIT;
        options.flags = flags[i] | VERSHM_PRIVATE;
        must_give(vershm_open(path, &options, &db), VERSHM_SYSTEM);
        must_eq(errno, EPERM);
        must(db == NULL);
        must_mention("%s", path);
    }
}

static void must_accept(void)
{
    vershm *db = store_open_with(VERSHM_PRIVATE, 0);
    put_text(db, "x", "10");
    store_finish(db);
}

Test(private, accepts_the_callers_own_store_even_if_its_group_may_write)
{
    must_accept();
    must_eq(chmod(store_path(), 0664), 0);
    must_accept();
}

Test(private, refuses_a_store_that_anyone_may_write_and_leaves_it_unchanged)
{
    must_accept();
    must_eq(chmod(store_path(), 0602), 0);
    copy_file(store_path(), temp_path("before"));
    must_refuse(store_path());
    must_eq(symlink(store_path(), temp_path("link")), 0);
    must_refuse(temp_path("link"));
    must(files_are_equal(store_path(), temp_path("before")));
    store_finish(store_open());
}

Test(private, binds_only_the_open_that_asks)
{
    vershm *db = store_open_with(VERSHM_PRIVATE, 0);
    must_eq(store_stats(db).flags, 0);
    must_eq(chmod(store_path(), 0666), 0);
    must_refuse(store_path());
    put_text(db, "x", "10");
    vershm_close(store_open());
    store_finish(db);
}

static void open_as_nobody(unsigned accepted, void *context)
{
    (void)context;
    drop_privileges();
    if (accepted)
        must_accept();
    else
        must_refuse(store_path());
}

Test(private, accepts_no_owner_but_the_caller_and_root)
{
    must_accept();
    must_eq(chmod(store_path(), 0660), 0);
    if (geteuid() != 0 || chown(store_path(), STRANGER, NOBODY) != 0)
        cr_skip_test("only root can give a file away");
    must_refuse(store_path());
    child_join(child_start(open_as_nobody, false, NULL));
    must_eq(chown(store_path(), 0, NOBODY), 0);
    child_join(child_start(open_as_nobody, true, NULL));
    must_eq(chown(store_path(), NOBODY, NOBODY), 0);
    child_join(child_start(open_as_nobody, true, NULL));
    store_finish(store_open());
}
