/* The library behind a table of functions, so that a test can use either of two copies. */
#include "harness/host.h"

#include <dlfcn.h>
#include <stdio.h>
#include <sys/mman.h>

#define LOOK_UP(object, name) (__extension__(__typeof__(name) *) dlsym(object, #name))

const struct library linked = {vershm_open,    vershm_close, vershm_put,    vershm_begin,
                               vershm_txn_put, vershm_lock,  vershm_commit, vershm_abort};

const char *linked_path(void)
{
    Dl_info object;
    must(dladdr(vershm_version(), &object));
    return object.dli_fname;
}

struct library copy_load(void)
{
    /* Not in the test's directory, whose filesystem may forbid execution. */
    int fd = memfd_create("libvendored.so", MFD_CLOEXEC);
    char path[32];
    must_ge(fd, 0);
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    copy_file(linked_path(), path);
    void *object = dlopen(path, RTLD_NOW | RTLD_LOCAL);
    must_say(object, "%s", dlerror());

    struct library copy = {LOOK_UP(object, vershm_open),    LOOK_UP(object, vershm_close),
                           LOOK_UP(object, vershm_put),     LOOK_UP(object, vershm_begin),
                           LOOK_UP(object, vershm_txn_put), LOOK_UP(object, vershm_lock),
                           LOOK_UP(object, vershm_commit),  LOOK_UP(object, vershm_abort)};
    must(copy.open && copy.open != linked.open);
    return copy;
}

vershm *library_open(const struct library *library)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.lock_timeout_ms = VERSHM_NOWAIT;
    vershm *db;
    must_ok(library->open(store_path(), &options, &db));
    return db;
}

vershm_status library_put(const struct library *library, vershm *db, const char *key)
{
    return library->put(db, vershm_str(key), vershm_str(key), VERSHM_ANY, NULL);
}

vershm_txn *library_hold(const struct library *library, vershm *db, const char *key)
{
    vershm_txn *txn;
    must_ok(library->begin(db, &txn));
    must_ok(library->lock(txn, vershm_str(key), VERSHM_PESSIMISTIC_WRITE, PATIENCE_MS));
    must_ok(library->txn_put(txn, vershm_str(key), vershm_str(key), VERSHM_ANY));
    return txn;
}

void library_grow(const struct library *library, vershm *db)
{
    static char value[MIB];
    uint64_t size = file_size(store_path());
    for (uint64_t row = size; file_size(store_path()) <= 2 * size + 4 * MIB; row++)
        must_ok(library->put(db, number_key(row), vershm_mem(value, MIB), VERSHM_ANY, NULL));
}
