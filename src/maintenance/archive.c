#include "maintenance/archive.h"

#include "file/file.h"
#include "file/header.h"
#include "system/buffer.h"
#include "system/error.h"
#include "system/hash.h"

#include <endian.h>
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#define ARCHIVE_MAGIC "\x89vshmbk\n"
enum { ARCHIVE_BUFFER_BYTES = 1 << 17 };

/* Format 1 lacks the last field of each of these two. */
struct archive_start {
    char magic[8];
    uint32_t format;
    uint32_t options;
    uint64_t max_size;
};

struct archive_record {
    uint32_t key_size;
    uint32_t value_size;
    uint64_t version;
    uint64_t deadline_ms;
};

struct archive {
    XXH3_state_t checksum;
    int fd;
    const char *path;
    size_t lacking;    /* The bytes of that last field that its format does not have. */
    uint64_t position; /* In the file, of the next byte to be read or written. */
    size_t used;       /* Of the buffer. */
    size_t filled;     /* When reading. */
    struct buffer record;
    unsigned char buffer[ARCHIVE_BUFFER_BYTES];
};

static vershm_status archive_new(int fd, const char *path, struct archive **archive)
{
    if (!(*archive = aligned_alloc(_Alignof(struct archive), sizeof **archive)))
        return fail_memory();
    memset(*archive, 0, offsetof(struct archive, buffer));
    (*archive)->fd = fd;
    (*archive)->path = path;
    (void)XXH3_64bits_reset(&(*archive)->checksum);
    return VERSHM_OK;
}

void archive_free(struct archive *archive)
{
    if (archive)
        free(archive->record.bytes);
    free(archive);
}

uint64_t archive_position(const struct archive *archive)
{
    return archive->position;
}

static vershm_status flush_archive(struct archive *archive)
{
    for (size_t done = 0; done < archive->used;) {
        ssize_t written = file_size_allowed(archive->position)
                              ? write(archive->fd, archive->buffer + done, archive->used - done)
                              : -1;
        if (written < 0 && errno != EINTR)
            return fail_system("cannot write %s", archive->path);
        done += written > 0 ? (size_t)written : 0;
    }
    archive->used = 0;
    return VERSHM_OK;
}

static vershm_status put_bytes(struct archive *archive, const void *bytes, size_t size)
{
    vershm_status status = VERSHM_OK;
    for (size_t done = 0, part; status == VERSHM_OK && done < size; done += part) {
        part = min_u64(size - done, ARCHIVE_BUFFER_BYTES - archive->used);
        memcpy(archive->buffer + archive->used, (const unsigned char *)bytes + done, part);
        (void)XXH3_64bits_update(&archive->checksum, archive->buffer + archive->used, part);
        archive->used += part;
        archive->position += part;
        if (archive->used == ARCHIVE_BUFFER_BYTES)
            status = flush_archive(archive);
    }
    return status;
}

vershm_status archive_create(int fd, const char *path, const struct origin *origin,
                             struct archive **archive)
{
    struct archive_start start = {.format = htole32(origin->format),
                                  .options = htole32(origin->options),
                                  .max_size = htole64(origin->max_size)};
    memcpy(start.magic, ARCHIVE_MAGIC, sizeof start.magic);
    vershm_status status = archive_new(fd, path, archive);
    if (status != VERSHM_OK)
        return status;
    (*archive)->lacking = origin->format == FIRST_FORMAT ? sizeof start.max_size : 0;
    return put_bytes(*archive, &start, sizeof start - (*archive)->lacking);
}

vershm_status archive_write(struct archive *archive, const struct archived *record)
{
    struct archive_record header = {htole32((uint32_t)record->key.size),
                                    htole32((uint32_t)record->value.size), htole64(record->version),
                                    htole64((uint64_t)record->deadline_ms)};
    vershm_status status;
    if ((status = put_bytes(archive, &header, sizeof header - archive->lacking)) != VERSHM_OK ||
        (status = put_bytes(archive, record->key.data, record->key.size)) != VERSHM_OK ||
        (status = put_bytes(archive, record->value.data, record->value.size)) != VERSHM_OK ||
        record->key.size)
        return status;
    uint64_t checksum = htole64(XXH3_64bits_digest(&archive->checksum));
    status = put_bytes(archive, &checksum, sizeof checksum);
    return status == VERSHM_OK ? flush_archive(archive) : status;
}

/* Afterwards the buffer is empty only at the end of the file. */
static vershm_status fill_archive(struct archive *archive)
{
    if (archive->used < archive->filled)
        return VERSHM_OK;
    ssize_t got;
    do
        got = read(archive->fd, archive->buffer, ARCHIVE_BUFFER_BYTES);
    while (got < 0 && errno == EINTR);
    if (got < 0)
        return fail_system("cannot read %s", archive->path);
    archive->used = 0;
    archive->filled = (size_t)got;
    return VERSHM_OK;
}

static vershm_status fail_archive(const struct archive *archive, const char *how)
{
    return fail(VERSHM_CORRUPT, "the backup %s is damaged: %s", archive->path, how);
}

static vershm_status get_bytes(struct archive *archive, void *bytes, size_t size)
{
    for (size_t done = 0, part; done < size; done += part) {
        vershm_status status = fill_archive(archive);
        if (status != VERSHM_OK)
            return status;
        if (!(part = min_u64(size - done, archive->filled - archive->used)))
            return fail_archive(archive, "it has been cut short");
        memcpy((unsigned char *)bytes + done, archive->buffer + archive->used, part);
        (void)XXH3_64bits_update(&archive->checksum, archive->buffer + archive->used, part);
        archive->used += part;
        archive->position += part;
    }
    return VERSHM_OK;
}

vershm_status archive_open(int fd, const char *path, struct origin *origin,
                           struct archive **archive)
{
    struct archive_start start = {0};
    vershm_status status = archive_new(fd, path, archive);
    if (status == VERSHM_OK)
        status = get_bytes(*archive, &start, offsetof(struct archive_start, max_size));
    if (status != VERSHM_OK && status != VERSHM_CORRUPT)
        return status;
    if (memcmp(start.magic, ARCHIVE_MAGIC, sizeof start.magic) != 0)
        return fail(VERSHM_INCOMPATIBLE, "%s is not a vershm backup", path);
    if (status != VERSHM_OK)
        return status;
    *origin = (struct origin){.format = le32toh(start.format)};
    if (origin->format < FIRST_FORMAT || origin->format > FORMAT_VERSION)
        return fail(VERSHM_INCOMPATIBLE,
                    "%s has format %u, but this release reads formats %d to %d", path,
                    origin->format, FIRST_FORMAT, FORMAT_VERSION);
    if (origin->format == FIRST_FORMAT) {
        (*archive)->lacking = sizeof start.max_size;
        return VERSHM_OK;
    }
    if ((status = get_bytes(*archive, &start.max_size, sizeof start.max_size)) != VERSHM_OK)
        return status;
    origin->options = le32toh(start.options);
    origin->max_size = le64toh(start.max_size);
    if (!header_knows_options(origin->options) || origin->max_size < VERSHM_MIN_STORE_SIZE)
        return fail_archive(*archive, "it names options that no store has");
    return VERSHM_OK;
}

static vershm_status read_end(struct archive *archive)
{
    uint64_t expected = XXH3_64bits_digest(&archive->checksum);
    uint64_t checksum = 0;
    vershm_status status;
    if ((status = get_bytes(archive, &checksum, sizeof checksum)) != VERSHM_OK ||
        (status = fill_archive(archive)) != VERSHM_OK)
        return status;
    if (le64toh(checksum) != expected)
        return fail_archive(archive, "it fails its checksum");
    return archive->used < archive->filled ? fail_archive(archive, "it goes on past its end")
                                           : VERSHM_OK;
}

vershm_status archive_read(struct archive *archive, struct archived *record)
{
    struct archive_record header = {.deadline_ms = htole64(VERSHM_NO_EXPIRY)};
    vershm_status status = get_bytes(archive, &header, sizeof header - archive->lacking);
    if (status != VERSHM_OK)
        return status;
    size_t key_size = le32toh(header.key_size);
    size_t value_size = le32toh(header.value_size);
    *record = (struct archived){.version = le64toh(header.version),
                                .deadline_ms = (int64_t)le64toh(header.deadline_ms)};
    if (key_size > VERSHM_MAX_KEY_SIZE || value_size > (key_size ? VERSHM_MAX_VALUE_SIZE : 0) ||
        record->version >= VERSION_LIMIT || (key_size && record->version == VERSHM_ABSENT))
        return fail_archive(archive, "a record has an impossible size or version");
    if (key_size == 0)
        return read_end(archive);
    if ((status = buffer_fit(&archive->record, key_size + value_size)) != VERSHM_OK)
        return status;
    record->key = vershm_mem(archive->record.bytes, key_size);
    record->value = vershm_mem(archive->record.bytes + key_size, value_size);
    return get_bytes(archive, archive->record.bytes, key_size + value_size);
}
