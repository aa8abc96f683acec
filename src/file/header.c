#include "file/header.h"

#include "file/file.h"
#include "system/error.h"
#include "system/hash.h"
#include "system/os.h"

#include <endian.h>
#include <errno.h>
#include <unistd.h>

/* Byte order, alignment and above all the layout of a mutex depend on these two. */
#if defined(__x86_64__)
#define ARCHITECTURE "x86_64"
#elif defined(__aarch64__) && __BYTE_ORDER == __LITTLE_ENDIAN
#define ARCHITECTURE "aarch64"
#elif defined(__powerpc64__) && __BYTE_ORDER == __LITTLE_ENDIAN
#define ARCHITECTURE "ppc64le"
#elif defined(__riscv)
#define ARCHITECTURE "riscv64"
#elif defined(__s390x__)
#define ARCHITECTURE "s390x"
#else
#error "give this architecture a name for the header"
#endif

#ifdef __GLIBC__
#define PLATFORM ARCHITECTURE " 64-bit glibc"
#else
#define PLATFORM ARCHITECTURE " 64-bit musl"
#endif

static uint64_t header_checksum(const struct header *header)
{
    return XXH3_64bits(header, offsetof(struct header, checksum));
}

vershm_status header_write(int fd, const char *path, uint64_t max_size)
{
    struct header header = {
        .format = htole32(FORMAT_VERSION),
        .geometry = GEOMETRY,
        .platform = PLATFORM,
        .max_pages = max_size ? min_u64(max_size / PAGE_BYTES, MAX_PAGES) : MAX_PAGES,
    };
    memcpy(header.magic, FORMAT_MAGIC, sizeof header.magic);
    if (!os_random(&header.store_id, sizeof header.store_id) ||
        !os_random(header.secret, sizeof header.secret))
        return fail_system("cannot get random bytes for %s", path);
#ifdef VERSHM_TEST_BUILD
    /* Keys must land in the same slots in every run, or a failure would not replay. */
    for (uint64_t i = 0; i < SECRET_BYTES; i++)
        header.secret[i] = (unsigned char)XXH3_64bits(&i, sizeof i);
#endif
    header.checksum = header_checksum(&header);

    uint64_t pages = INITIAL_PAGES;
    errno = ENOSPC; /* What a short write means. */
    if (!file_reserve(fd, 0, pages) || pwrite(fd, &header, sizeof header, 0) != sizeof header ||
        pwrite(fd, &pages, sizeof pages, offsetof(struct control, pages)) != sizeof pages)
        return file_fail_to_reserve("create", path);
    return VERSHM_OK;
}

vershm_status header_read(int fd, const char *path, struct header *header)
{
    *header = (struct header){0};
    ssize_t length = pread(fd, header, sizeof *header, 0);
    if (length < 0)
        return fail_system("cannot read %s", path);
    if (length == 0)
        return fail(VERSHM_INCOMPATIBLE,
                    "%s is an empty file, not a vershm store; to make a store there, remove the "
                    "file first",
                    path);
    if (memcmp(header->magic, FORMAT_MAGIC, sizeof header->magic) != 0)
        return fail(VERSHM_INCOMPATIBLE, "%s is not a vershm store", path);
    if (length != sizeof *header)
        return fail(VERSHM_CORRUPT, "%s is damaged: it has been cut short", path);
    if (le32toh(header->format) != FORMAT_VERSION)
        return fail(VERSHM_INCOMPATIBLE, "%s has format %u, but this release reads format %d", path,
                    le32toh(header->format), FORMAT_VERSION);
    if (strncmp(header->platform, PLATFORM, sizeof header->platform) != 0) {
        vershm_bytes other = {header->platform, strnlen(header->platform, sizeof header->platform)};
        return fail(VERSHM_INCOMPATIBLE,
                    "%s was made on the platform %s, but this is \"" PLATFORM
                    "\"; move it with `vershm backup` and `vershm restore`",
                    path, quote(other).text);
    }
    if (header->geometry != GEOMETRY)
        return fail(VERSHM_INCOMPATIBLE, "%s was made by a build with another geometry", path);
    if (header->checksum != header_checksum(header) || header->max_pages > MAX_PAGES)
        return fail(VERSHM_CORRUPT, "%s is damaged: its header fails its checksum", path);
    return VERSHM_OK;
}
