/* Making a new store from a backup, or from what is sound in a damaged one. It is filled under no
 * name, so a failure or a kill leaves no store. */
#include "archive.h"
#include "argument.h"
#include "draft.h"
#include "label.h"
#include "os.h"
#include "session.h"
#include "verify.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>

enum { PROGRESS_STEP_BYTES = 1 << 16 };

/* Fills a new store through this function; `source` is its own. */
typedef vershm_status filler(vershm *db, void *source);

static vershm_status fill_draft(const struct draft *draft, const vershm_options *options,
                                filler *fill, void *source)
{
    vershm_status status = label_write(draft->fd, draft->path, options->max_size);
    if (status != VERSHM_OK)
        return status;
    int fd = fcntl(draft->fd, F_DUPFD_CLOEXEC, 0);
    if (fd < 0)
        return fail_system("cannot create %s", draft->path);
    vershm *db;
    status = handle_open(fd, draft->temporary[0] ? draft->temporary : draft->path, STORE_WRITE,
                         VERSHM_NOWAIT, &db);
    if (status != VERSHM_OK)
        return status;
    status = fill(db, source);
    handle_close(db);
    return status;
}

static vershm_status build_store(const char *path, const vershm_options *given, filler *fill,
                                 void *source)
{
    vershm_options options;
    struct draft draft;
    struct stat existing;
    vershm_status status;
    if ((status = check_path(path)) != VERSHM_OK ||
        (status = take_options(&options, given)) != VERSHM_OK)
        return status;
    /* Publishing would refuse too, but only after all the work. */
    if (lstat(path, &existing) == 0) {
        errno = EEXIST;
        return fail_system("cannot create %s", path);
    }
    if ((status = draft_begin(&draft, path, options.mode)) != VERSHM_OK)
        return status;
    if ((status = fill_draft(&draft, &options, fill, source)) == VERSHM_OK)
        status = draft_publish(&draft, false);
    draft_end(&draft);
    return status;
}

/* VERSHM_STALE, without a sentence, if the store has this version of the key or a later one. */
static vershm_status put_archived(vershm *db, const struct archived *record)
{
    struct session *session;
    struct key key;
    uint64_t version;
    vershm_status status;
    if ((status = session_enter(db, TO_WRITE, &session)) != VERSHM_OK ||
        (status = check_key(&session->actor, record->key, 0, &key)) != VERSHM_OK)
        return status;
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

static vershm_status set_floors(vershm *db, uint64_t floor)
{
    struct session *session;
    vershm_status status = session_enter(db, TO_WRITE, &session);
    return status == VERSHM_OK ? index_walk(&session->actor, set_floor, &floor) : status;
}

struct restore {
    struct archive *archive;
    uint64_t size; /* Of the backup. 0: unknown. */
    vershm_observer observer;
};

static vershm_status fill_from_backup(vershm *db, void *source)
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
        if ((status = put_archived(db, &record)) != VERSHM_OK && status != VERSHM_STALE)
            break;
    }
    return status == VERSHM_OK ? set_floors(db, record.version) : status;
}

static vershm_status open_source(const char *path, const char *noun, int flags, int *fd)
{
    vershm_status status = check_path(path);
    if (status != VERSHM_OK || (*fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY | flags)) >= 0)
        return status;
    return errno == ENOENT ? fail(VERSHM_NOT_FOUND, "there is no %s at %s", noun, path)
                           : fail_system("cannot open %s", path);
}

vershm_status vershm_restore(const char *backup_path, const char *path,
                             const vershm_options *options, const vershm_observer *observer)
{
    struct restore restore = {0};
    int fd;
    vershm_status status;
    if ((status = take_observer(&restore.observer, observer)) != VERSHM_OK ||
        (status = open_source(backup_path, "backup", 0, &fd)) != VERSHM_OK)
        return status;
    struct stat backup;
    restore.size = fstat(fd, &backup) == 0 ? (uint64_t)backup.st_size : 0;
    if ((status = archive_open(fd, backup_path, &restore.archive)) == VERSHM_OK)
        status = build_store(path, options, fill_from_backup, &restore);
    archive_free(restore.archive);
    os_close(fd);
    return status;
}

struct salvage {
    struct verifier verifier;
    vershm *target;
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

static vershm_status fill_from_damaged(vershm *db, void *source)
{
    struct salvage *salvage = source;
    salvage->target = db;
    vershm_status status = verify_index(&salvage->verifier);
    return status == VERSHM_OK ? set_floors(db, salvage->verifier.floor) : status;
}

vershm_status vershm_salvage(const char *damaged_path, const char *path,
                             const vershm_options *options, const vershm_observer *observer,
                             vershm_report *report)
{
    struct salvage salvage = {
        .verifier = {.progress_total = PROGRESS_OF_INDEX, .salvage = salvage_record}};
    salvage.verifier.context = &salvage;
    int fd;
    vershm *damaged;
    struct session *session;
    vershm_status status;
    if ((status = take_observer(&salvage.verifier.observer, observer)) != VERSHM_OK ||
        (status = report_check(report)) != VERSHM_OK ||
        (status = open_source(damaged_path, "store", O_NONBLOCK, &fd)) != VERSHM_OK ||
        (status = handle_open(fd, damaged_path, STORE_SALVAGE, VERSHM_NOWAIT, &damaged)) !=
            VERSHM_OK)
        return status;
    if ((status = session_enter(damaged, TO_READ, &session)) == VERSHM_OK) {
        salvage.verifier.actor = &session->actor;
        status = build_store(path, options, fill_from_damaged, &salvage);
    }
    report_deliver(&salvage.verifier, report);
    free(salvage.value.bytes);
    handle_close(damaged);
    return status;
}
