#include "maintenance.h"

#include "key_list.h"

#include <stdlib.h>
#include <time.h>

enum { SIGNAL_CHECK_MS = 50 };

/* A stretch without the GIL, which takes it back now and then to run the signal handlers. */
struct work {
    const struct state *state;
    struct context *context; /* NULL: it needs no handle. */
    PyThreadState *thread;
    vershm_observer observer;
    int64_t checked_ms;
};

static int64_t now_ms(void)
{
    struct timespec now = {0, 0};
    (void)clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

/* VERSHM_CANCELLED if a handler has raised. */
static vershm_status check_signals(uint64_t done, uint64_t total, void *context)
{
    (void)done, (void)total;
    struct work *work = context;
    if (now_ms() - work->checked_ms < SIGNAL_CHECK_MS)
        return VERSHM_OK;
    PyEval_RestoreThread(work->thread);
    bool raised = PyErr_CheckSignals() != 0;
    work->thread = PyEval_SaveThread();
    work->checked_ms = now_ms();
    return raised ? VERSHM_CANCELLED : VERSHM_OK;
}

static void begin_work(struct work *work, const struct state *state, struct context *context)
{
    *work = (struct work){
        .state = state,
        .context = context,
        .observer = {sizeof(vershm_observer), check_signals, NULL, work},
        .checked_ms = now_ms(),
    };
    work->thread = context ? context_begin_work(context) : PyEval_SaveThread();
}

static bool begin_work_on(struct work *work, struct handle *handle)
{
    struct context *context = context_take(handle);
    if (context)
        begin_work(work, handle->state, context);
    return context;
}

/* Returns false if it, or a signal handler, has raised. */
static bool end_work(struct work *work, vershm_status status)
{
    if (work->context)
        context_end_work(work->context, work->thread);
    else
        PyEval_RestoreThread(work->thread);
    if (status != VERSHM_OK && !PyErr_Occurred())
        raise_status(work->state, status);
    if (work->context)
        context_release(work->context);
    return !PyErr_Occurred();
}

static PyObject *end_work_with_none(struct work *work, vershm_status status)
{
    return end_work(work, status) ? Py_NewRef(Py_None) : NULL;
}

struct listing {
    struct work work;
    Py_ssize_t count;
    Py_ssize_t limit;
    Py_ssize_t deleted;
    struct key_list kept;
};

static vershm_status count_key(vershm_bytes key, vershm_bytes value, uint64_t version,
                               void *context)
{
    (void)key, (void)value, (void)version;
    struct listing *listing = context;
    return ++listing->count == listing->limit ? VERSHM_CANCELLED
                                              : check_signals(0, 0, &listing->work);
}

static vershm_status keep_key(vershm_bytes key, vershm_bytes value, uint64_t version, void *context)
{
    struct listing *listing = context;
    return key_list_add(&listing->kept, key) ? count_key(key, value, version, context)
                                             : VERSHM_CANCELLED;
}

/* Keeps a key that is locked, for the package to wait for. */
static vershm_status delete_key(vershm_bytes key, vershm_bytes value, uint64_t version,
                                void *context)
{
    struct listing *listing = context;
    vershm *db = listing->work.context->db;
    vershm_status status = vershm_delete(db, key, VERSHM_ANY, NULL);
    if (status == VERSHM_PENDING || status == VERSHM_BUSY || status == VERSHM_TIMEOUT) {
        vershm_context_cancel(db);
        return keep_key(key, value, version, context);
    }
    listing->deleted += status == VERSHM_OK;
    return status == VERSHM_OK || status == VERSHM_NOT_FOUND ? check_signals(0, 0, &listing->work)
                                                             : status;
}

static bool list(struct listing *listing, struct handle *handle, PyObject *given,
                 vershm_visitor *visit)
{
    struct data prefix;
    if (!argument_key(given, &prefix))
        return false;
    bool done = begin_work_on(&listing->work, handle);
    if (done) {
        vershm_status status =
            vershm_scan_keys(listing->work.context->db, prefix.bytes, visit, listing);
        done = end_work(&listing->work, status == VERSHM_CANCELLED ? VERSHM_OK : status);
    }
    data_release(&prefix);
    return done;
}

static PyObject *list_keys(struct listing *listing, struct handle *handle, PyObject *prefix,
                           vershm_visitor *visit)
{
    PyObject *keys = list(listing, handle, prefix, visit) ? key_list_unpack(&listing->kept) : NULL;
    free(listing->kept.bytes);
    return keys;
}

PyObject *maintenance_keys(struct handle *handle, PyObject *arguments)
{
    struct listing listing = {0};
    PyObject *prefix = NULL;
    if (!PyArg_ParseTuple(arguments, "On", &prefix, &listing.limit))
        return NULL;
    return list_keys(&listing, handle, prefix, keep_key);
}

PyObject *maintenance_delete_unlocked(struct handle *handle, PyObject *prefix)
{
    struct listing listing = {0};
    PyObject *locked = list_keys(&listing, handle, prefix, delete_key);
    return locked ? Py_BuildValue("nN", listing.deleted, locked) : NULL;
}

PyObject *maintenance_count(struct handle *handle, PyObject *prefix)
{
    struct listing listing = {0};
    return list(&listing, handle, prefix, count_key) ? PyLong_FromSsize_t(listing.count) : NULL;
}

struct figure {
    const char *name;
    uint64_t value;
};

#define FIGURE(source, field)  \
    {                          \
#field, (source).field \
    }

static PyObject *dict_of(const struct figure *figures, size_t count)
{
    PyObject *dict = PyDict_New();
    for (size_t i = 0; dict && i < count; i++) {
        PyObject *value = PyLong_FromUnsignedLongLong(figures[i].value);
        if (!value || PyDict_SetItemString(dict, figures[i].name, value) != 0)
            Py_CLEAR(dict);
        Py_XDECREF(value);
    }
    return dict;
}

PyObject *maintenance_stat(struct handle *handle, PyObject *quick)
{
    enum { WALKED_FIGURES = 6 };
    struct work work;
    vershm_stats stats = VERSHM_STATS_INIT;
    uint32_t flags = quick == Py_True ? VERSHM_STAT_QUICK : 0;
    if (!begin_work_on(&work, handle) ||
        !end_work(&work, vershm_stat(work.context->db, flags, &stats)))
        return NULL;
    const struct figure figures[] = {
        FIGURE(stats, flags),      FIGURE(stats, format),         FIGURE(stats, file_bytes),
        FIGURE(stats, max_bytes),  FIGURE(stats, clients),        FIGURE(stats, commits),
        FIGURE(stats, conflicts),  FIGURE(stats, lock_waits),     FIGURE(stats, timeouts),
        FIGURE(stats, deadlocks),  FIGURE(stats, recoveries),     FIGURE(stats, expirations),
        FIGURE(stats, evictions),  FIGURE(stats, records),        FIGURE(stats, used_bytes),
        FIGURE(stats, free_bytes), FIGURE(stats, fragment_bytes), FIGURE(stats, trimmed_bytes),
        FIGURE(stats, tree_bytes),
    };
    return dict_of(figures, sizeof figures / sizeof *figures - (flags ? WALKED_FIGURES : 0));
}

PyObject *maintenance_check(struct handle *handle, PyObject *unused)
{
    (void)unused;
    struct work work;
    if (!begin_work_on(&work, handle))
        return NULL;
    return end_work_with_none(&work, vershm_check(work.context->db, &work.observer, NULL));
}

PyObject *maintenance_backup(struct handle *handle, PyObject *arguments)
{
    struct work work;
    const char *path = NULL;
    if (!PyArg_ParseTuple(arguments, "y", &path) || !begin_work_on(&work, handle))
        return NULL;
    return end_work_with_none(&work,
                              vershm_backup_observed(work.context->db, path, &work.observer));
}

PyObject *maintenance_trim(struct handle *handle, PyObject *unused)
{
    (void)unused;
    struct work work;
    if (!begin_work_on(&work, handle))
        return NULL;
    return end_work_with_none(&work, vershm_trim(work.context->db));
}

PyObject *maintenance_restore(PyObject *module, PyObject *arguments)
{
    struct work work;
    const char *backup = NULL;
    const char *path = NULL;
    vershm_options options;
    if (!PyArg_ParseTuple(arguments, "yyO&", &backup, &path, argument_options, &options))
        return NULL;
    begin_work(&work, PyModule_GetState(module), NULL);
    return end_work_with_none(&work, vershm_restore(backup, path, &options, &work.observer));
}

PyObject *maintenance_convert(PyObject *module, PyObject *arguments)
{
    struct work work;
    const char *path = NULL;
    vershm_options options;
    if (!PyArg_ParseTuple(arguments, "yO&", &path, argument_options, &options))
        return NULL;
    begin_work(&work, PyModule_GetState(module), NULL);
    return end_work_with_none(&work, vershm_convert(path, &options, &work.observer));
}
