#include "maintenance/restore.h"

#include "maintenance/building.h"
#include "maintenance/observer.h"
#include "system/descriptor.h"

#include <pthread.h>
#include <sys/stat.h>

enum { PROGRESS_STEP_BYTES = 1 << 16 };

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
        if ((status = building_put(building, &record)) != VERSHM_OK && status != VERSHM_STALE)
            break;
    }
    if (status == VERSHM_OK)
        building_raise_floor(building, record.version);
    return status;
}

/* Also if the thread is cancelled. */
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
    struct blueprint blueprint = {path, options, .fill = fill_from_backup, .source = &restore};
    vershm_status status;
    if ((restore.fd = descriptor_open_source(backup_path)) < 0)
        return building_fail_to_open(backup_path, "backup");
    struct stat backup;
    restore.size = fstat(restore.fd, &backup) == 0 ? (uint64_t)backup.st_size : 0;
    pthread_cleanup_push(end_restore, &restore);
    status = archive_open(restore.fd, backup_path, &blueprint.origin, &restore.archive);
    if (status == VERSHM_OK)
        status = building_run(&blueprint);
    pthread_cleanup_pop(true);
    return status;
}
