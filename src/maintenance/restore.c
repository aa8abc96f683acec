#include "maintenance/restore.h"

#include "file/header.h"
#include "maintenance/archive.h"
#include "maintenance/observer.h"
#include "maintenance/verify.h"
#include "session/handle.h"
#include "system/descriptor.h"
#include "system/draft.h"
#include "system/error.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>

enum { PROGRESS_STEP_BYTES = 1 << 16 };

/* A new store in the making. */
struct building {
    struct draft draft;
    vershm *db; /* NULL unless it is being filled. */
};

/* Fills a new store through this function; `source` is its own. */
typedef vershm_status filler(struct building *building, void *source);

static vershm_status fill_and_publish(struct building *building, const vershm_options *options,
                                      filler *fill, void *source)
{
    struct draft *draft = &building->draft;
    vershm_status status = header_write(draft->fd, draft->path, options->max_size);
    if (status != VERSHM_OK)
        return status;
    int fd = descriptor_copy(draft->fd);
    if (fd < 0)
        return fail_system("cannot create %s", draft->path);
    if ((status = handle_open(fd, draft->temporary[0] ? draft->temporary : draft->path, STORE_WRITE,
                              VERSHM_NOWAIT, &building->db)) != VERSHM_OK ||
        (status = fill(building, source)) != VERSHM_OK)
        return status;
    bool synced = handle_close(building->db);
    building->db = NULL;
    /* That sync has used up the report of a failure, which the draft's own would not see. */
    return synced ? draft_publish(draft, NULL) : fail_system("cannot sync %s", draft->path);
}

/* This and the other end_ functions also run if the thread is cancelled. */
static void end_building(void *ended)
{
    int cause = errno;
    struct building *building = ended;
    if (building->db)
        (void)handle_close(building->db);
    draft_end(&building->draft);
    errno = cause;
}

static vershm_status build_store(const char *path, const vershm_options *options, filler *fill,
                                 void *source)
{
    struct building building = {0};
    struct stat existing;
    /* Publishing would refuse too, but only after all the work. */
    if (lstat(path, &existing) == 0) {
        errno = EEXIST;
        return fail_system("cannot create %s", path);
    }
    session_notice_fork();
    vershm_status status = draft_begin(&building.draft, path, options->mode);
    if (status != VERSHM_OK)
        return status;
    pthread_cleanup_push(end_building, &building);
    status = fill_and_publish(&building, options, fill, source);
    pthread_cleanup_pop(true);
    return status;
}

/* Begins a write to the new store, unless a callback has forked. */
static vershm_status enter_building(struct building *building, struct session **session)
{
    vershm_status status = draft_check(&building->draft);
    return status == VERSHM_OK ? session_enter(building->db, TO_WRITE, session) : status;
}

/* VERSHM_STALE, without a sentence, if the store has this version of the key or a later one. */
static vershm_status put_archived(struct building *building, const struct archived *record)
{
    struct session *session;
    vershm_status status = enter_building(building, &session);
    if (status != VERSHM_OK)
        return status;
    struct key key = key_make(&session->actor, record->key.data, (uint32_t)record->key.size);
    uint64_t version;
    struct change change = {
        .value = record->value, .expected = VERSHM_ANY, .version = record->version};
    return record_write(&session->actor, &key, &change, &version);
}

/* Nobody else can reach the store yet. */
static vershm_status set_floor(struct actor *actor, struct view *view, uint64_t hash, void *floor,
                               bool *again)
{
    (void)actor, (void)hash, (void)again;
    if (view && view->segment)
        raise_to(&view->segment->floor, *(uint64_t *)floor);
    else if (view)
        store_seq(view->entry, entry_vacant(*(uint64_t *)floor));
    return VERSHM_OK;
}

static vershm_status set_floors(struct building *building, uint64_t floor)
{
    struct session *session;
    vershm_status status = enter_building(building, &session);
    return status == VERSHM_OK ? index_walk(&session->actor, set_floor, &floor) : status;
}

struct restore {
    int fd;
    struct archive *archive;
    uint64_t size; /* Of the backup. 0: unknown. */
    vershm_observer observer;
};

static vershm_status fill_from_backup(struct building *building, void *source)
{
    struct restore *restore = source;
    struct archived record;
    vershm_status status;
    uint64_t reported = 0;
    while ((status = archive_read(restore->archive, &record)) == VERSHM_OK) {
        uint64_t position = archive_position(restore->archive);
        if (position - reported >= PROGRESS_STEP_BYTES || record.key.size == 0) {
            reported = position;
            status =
                observe_progress(&restore->observer, position, max_u64(restore->size, position));
        }
        if (status != VERSHM_OK || record.key.size == 0)
            break;
        if ((status = put_archived(building, &record)) != VERSHM_OK && status != VERSHM_STALE)
            break;
    }
    return status == VERSHM_OK ? set_floors(building, record.version) : status;
}

static vershm_status fail_to_open(const char *path, const char *noun)
{
    return errno == ENOENT ? fail(VERSHM_NOT_FOUND, "there is no %s at %s", noun, path)
                           : fail_system("cannot open %s", path);
}

static void end_restore(void *ended)
{
    struct restore *restore = ended;
    archive_free(restore->archive);
    descriptor_close(restore->fd);
}

vershm_status restore_from_backup(const char *backup_path, const char *path,
                                  const vershm_options *options, const vershm_observer *observer)
{
    struct restore restore = {.observer = *observer};
    vershm_status status;
    if ((restore.fd = descriptor_open_source(backup_path)) < 0)
        return fail_to_open(backup_path, "backup");
    struct stat backup;
    restore.size = fstat(restore.fd, &backup) == 0 ? (uint64_t)backup.st_size : 0;
    pthread_cleanup_push(end_restore, &restore);
    if ((status = archive_open(restore.fd, backup_path, &restore.archive)) == VERSHM_OK)
        status = build_store(path, options, fill_from_backup, &restore);
    pthread_cleanup_pop(true);
    return status;
}

struct salvage {
    struct verifier verifier;
    vershm *damaged;
    struct building *target;
    struct buffer value;
};

static vershm_status salvage_record(struct verifier *verifier, const struct key *key)
{
    struct salvage *salvage = verifier->context;
    struct reading reading;
    vershm_status status = record_fetch(verifier->actor, key, &salvage->value, &reading);
    if (status == VERSHM_OK)
        status =
            put_archived(salvage->target, &(struct archived){key_bytes(key),
                                                             {salvage->value.bytes, reading.size},
                                                             reading.version});
    verifier->report.records += status == VERSHM_OK;
    /* In a live store, a record can go or be met twice. */
    return status == VERSHM_NOT_FOUND || status == VERSHM_STALE ? VERSHM_OK : status;
}

static vershm_status fill_from_damaged(struct building *building, void *source)
{
    struct salvage *salvage = source;
    salvage->target = building;
    vershm_status status = verify_index(&salvage->verifier);
    return status == VERSHM_OK ? set_floors(building, salvage->verifier.floor) : status;
}

static void end_salvage(void *ended)
{
    struct salvage *salvage = ended;
    free(salvage->value.bytes);
    int cause = errno;
    (void)handle_close(salvage->damaged);
    errno = cause;
}

vershm_status restore_from_damaged(const char *damaged_path, const char *path,
                                   const vershm_options *options, const vershm_observer *observer,
                                   vershm_report *report)
{
    struct salvage salvage = {.verifier = {.observer = *observer,
                                           .progress_total = PROGRESS_OF_INDEX,
                                           .salvage = salvage_record}};
    salvage.verifier.context = &salvage;
    struct session *session;
    int fd = descriptor_open(damaged_path, O_RDONLY | O_NONBLOCK, 0);
    vershm_status status =
        fd < 0 ? fail_to_open(damaged_path, "store")
               : handle_open(fd, damaged_path, STORE_SALVAGE, VERSHM_NOWAIT, &salvage.damaged);
    if (status != VERSHM_OK)
        return status;
    pthread_cleanup_push(end_salvage, &salvage);
    if ((status = session_enter(salvage.damaged, TO_READ, &session)) == VERSHM_OK) {
        salvage.verifier.actor = &session->actor;
        status = build_store(path, options, fill_from_damaged, &salvage);
    }
    verify_report(&salvage.verifier, report);
    pthread_cleanup_pop(true);
    return status;
}
