/* Reads backups by the format in src/maintenance/archive.h: a restore for each would cost more than
 * the run. */
#include "harness/calls.h"

#include <endian.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

enum { ARCHIVE_HEADER_BYTES = 24 };

static vershm_status yield_after_page(uint64_t done, uint64_t total, void *last_pause)
{
    (void)total;
    if (done >= FIRST_COMMON_PAGE && done <= *(uint64_t *)last_pause)
        puppet_halt(HALT_YIELD);
    return VERSHM_OK;
}

/* Returns the version floor. */
static uint64_t read_records(FILE *file, struct access accesses[KEYS])
{
    static unsigned char bytes[sizeof(uint64_t) + CHUNKED];
    for (;;) {
        struct {
            uint32_t key_size;
            uint32_t value_size;
            uint64_t version;
            uint64_t deadline_ms;
        } head;
        must_eq(fread(&head, sizeof head, 1, file), 1);
        vershm_bytes name = {bytes, le32toh(head.key_size)};
        uint64_t version = le64toh(head.version);
        if (name.size == 0)
            return version;
        size_t size = name.size + le32toh(head.value_size);
        must(size <= sizeof bytes && fread(bytes, size, 1, file) == 1);
        if (word_at(bytes, 0) >= KEYS)
            continue; /* Ballast that the history does not follow. */
        uint32_t key = key_number(name);
        struct access access =
            access_of_read(key, vershm_mem(bytes + name.size, size - name.size), version);
        note_deadline(&access, (int64_t)le64toh(head.deadline_ms));
        if (version > accesses[key].seen_version)
            accesses[key] = access;
    }
}

static void read_backup(const char *path, struct event *event)
{
    struct access accesses[KEYS] = {0};
    FILE *file = fopen(path, "rb");
    must(file && fseek(file, ARCHIVE_HEADER_BYTES, SEEK_SET) == 0);
    uint64_t floor = read_records(file, accesses);
    fclose(file);
    must_eq(unlink(path), 0);
    for (uint32_t key = 0; key < KEYS; key++)
        if (accesses[key].seen == SEEN_NOTHING)
            accesses[key] = (struct access){key, SEEN_FLOOR, .seen_version = (uint32_t)floor};
    history_set(event, accesses, KEYS);
}

void do_backup(uint64_t last_pause)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/backup.%u", test_dir(), puppet_self()->index);
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.progress = yield_after_page;
    observer.context = &last_pause;
    struct event *event = history_begin("backup", EVENT_BACKUP);
    vershm_status status = vershm_backup_observed(own_handle(), path, &observer);
    if (status == VERSHM_OK)
        read_backup(path, event);
    else if (!(status == VERSHM_TIMEOUT && excuses->rival_backup))
        must_give(status, excuses->cancelled_backup ? VERSHM_FULL : VERSHM_OK);
    history_end(event, status);
}
