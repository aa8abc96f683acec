#include "maintenance/recopy.h"

#include "file/header.h"
#include "file/replace.h"
#include "maintenance/building.h"
#include "maintenance/verify.h"
#include "session/handle.h"
#include "system/descriptor.h"
#include "system/error.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

struct recopy {
    struct verifier verifier;
    vershm *old;
    uint64_t locked_in; /* The generation of the process that is replacing the file. 0: none is. */
    struct building *target;
    struct buffer value;
};

static vershm_status copy_record(struct verifier *verifier, const struct key *key)
{
    struct recopy *recopy = verifier->context;
    struct reading reading;
    vershm_status status = record_fetch(verifier->actor, key, &recopy->value, &reading);
    if (status == VERSHM_OK)
        status =
            building_put(recopy->target, &(struct archived){key_bytes(key),
                                                            {recopy->value.bytes, reading.size},
                                                            reading.version,
                                                            reading.deadline_ms});
    else if (status == VERSHM_NOT_FOUND)
        building_raise_floor(recopy->target,
                             (reading.version & ~REVISION_EXPIRED) / 2 % VERSION_LIMIT);
    verifier->report.records += status == VERSHM_OK;
    /* A record can expire meanwhile, and in a live store it can go or be met twice. */
    return status == VERSHM_NOT_FOUND || status == VERSHM_STALE ? VERSHM_OK : status;
}

static vershm_status fill_from_store(struct building *building, void *source)
{
    struct recopy *recopy = source;
    recopy->target = building;
    vershm_status status = verify_index(&recopy->verifier);
    building_raise_floor(building, recopy->verifier.floor);
    if (status == VERSHM_OK && recopy->locked_in && recopy->verifier.report.problems)
        return fail(
            VERSHM_CORRUPT,
            "%s is damaged, and a conversion would lose records; use `vershm check --salvage`",
            recopy->old->handle->store.file.path);
    return status;
}

static vershm_status build_from_store(struct recopy *recopy, const char *path,
                                      const vershm_options *options,
                                      const vershm_observer *observer)
{
    struct session *session;
    vershm_status status = session_enter(recopy->old, TO_READ, &session);
    if (status != VERSHM_OK)
        return status;
    struct store *store = &recopy->old->handle->store;
    recopy->verifier = (struct verifier){.actor = &session->actor,
                                         .observer = *observer,
                                         .progress_total = PROGRESS_OF_INDEX,
                                         .salvage = copy_record,
                                         .context = recopy};
    struct origin origin = {header_format(&store->header), (uint32_t)store->header.options,
                            store->header.max_pages * PAGE_BYTES};
    return building_run(&(struct blueprint){path, options, origin, fill_from_store, recopy,
                                            recopy->locked_in ? store : NULL});
}

static vershm_status open_old(struct recopy *recopy, const char *path, int mode,
                              enum store_access access, const vershm_options *options)
{
    session_notice_fork();
    int fd = descriptor_open(path, mode | O_NONBLOCK, 0);
    if (fd < 0)
        return building_fail_to_open(path, "store");
    return handle_open(fd, path, access,
                       &(vershm_options){.flags = options->flags & VERSHM_PRIVATE}, &recopy->old);
}

/* Also if the thread is cancelled. A child that a callback has forked shares the lock. */
static void end_recopy(void *ended)
{
    struct recopy *recopy = ended;
    free(recopy->value.bytes);
    int cause = errno;
    if (recopy->locked_in && recopy->locked_in == this_process()->generation)
        replace_end(&recopy->old->handle->store);
    (void)handle_close(recopy->old);
    errno = cause;
}

vershm_status recopy_damaged(const char *damaged_path, const char *path,
                             const vershm_options *options, const vershm_observer *observer,
                             vershm_report *report)
{
    struct recopy recopy = {0};
    vershm_status status = open_old(&recopy, damaged_path, O_RDONLY, STORE_SALVAGE, options);
    if (status != VERSHM_OK)
        return status;
    pthread_cleanup_push(end_recopy, &recopy);
    status = build_from_store(&recopy, path, options, observer);
    verify_report(&recopy.verifier, report);
    pthread_cleanup_pop(true);
    return status;
}

vershm_status recopy_in_place(const char *path, const vershm_options *options,
                              const vershm_observer *observer)
{
    struct recopy recopy = {0};
    vershm_status status = open_old(&recopy, path, O_RDWR, STORE_READ, options);
    if (status != VERSHM_OK)
        return status;
    struct store *store = &recopy.old->handle->store;
    recopy.locked_in = this_process()->generation;
    pthread_cleanup_push(end_recopy, &recopy);
    if ((status = replace_begin(store)) == VERSHM_OK)
        status = build_from_store(&recopy, store->file.path, options, observer);
    pthread_cleanup_pop(true);
    return status;
}
