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
    return XXH3_64bits_withSeed(header, offsetof(struct header, checksum), header->options);
}

bool header_knows_options(uint64_t options)
{
    return !(options & ~(uint64_t)STORE_OPTIONS) &&
           (options & EVICTION_OPTIONS) != EVICTION_OPTIONS;
}

uint32_t header_format(const struct header *header)
{
    return le32toh(header->format);
}

uint32_t header_annex_pages(const struct header *header)
{
    if (header_format(header) == FIRST_FORMAT)
        return 0;
    uint64_t heated_pages =
        header->options & EVICTION_OPTIONS ? min_u64(header->max_pages, REGION_PAGES) : 0;
    uint64_t end = ANNEX_OFFSET + sizeof(struct annex) +
                   heated_pages * HEAT_WORDS_PER_PAGE * sizeof(shared_u64);
    return (uint32_t)((end + PAGE_BYTES - 1) / PAGE_BYTES);
}

uint64_t header_least_pages(const struct header *header)
{
    return INITIAL_PAGES + max_u64(header_annex_pages(header), 1) - 1;
}

vershm_status header_write(int fd, const char *path, const vershm_options *options, uint64_t id)
{
    uint64_t max_size = options->max_size;
    struct header header = {
        .format = htole32(FORMAT_VERSION),
        .geometry = GEOMETRY,
        .platform = PLATFORM,
        .store_id = id,
        .max_pages = max_size ? min_u64(max_size / PAGE_BYTES, MAX_PAGES) : MAX_PAGES,
        .options = options->flags & STORE_OPTIONS,
    };
    if ((header.options & EVICTION_OPTIONS) && !max_size)
        return fail(VERSHM_INVALID, "cannot create %s: a store that evicts needs a max_size", path);
    memcpy(header.magic, FORMAT_MAGIC, sizeof header.magic);
    if ((!id && !os_random(&header.store_id, sizeof header.store_id)) ||
        !os_random(header.secret, sizeof header.secret))
        return fail_system("cannot get random bytes for %s", path);
#ifdef VERSHM_TEST_BUILD
    /* Keys must land in the same slots in every run, or a failure would not replay. */
    for (uint64_t i = 0; i < SECRET_BYTES; i++)
        header.secret[i] = (unsigned char)XXH3_64bits(&i, sizeof i);
#endif
    header.checksum = header_checksum(&header);

    uint64_t pages = header_least_pages(&header);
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
    if (header_format(header) < FIRST_FORMAT || header_format(header) > FORMAT_VERSION)
        return fail(VERSHM_INCOMPATIBLE,
                    "%s has format %u, but this release reads formats %d to %d", path,
                    header_format(header), FIRST_FORMAT, FORMAT_VERSION);
    if (header_format(header) == FIRST_FORMAT)
        header->options = 0;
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
    if (!header_knows_options(header->options))
        return fail(VERSHM_INCOMPATIBLE, "%s has options that this release does not know", path);
    return VERSHM_OK;
}

static const char *describe_eviction(uint64_t options)
{
    return options & VERSHM_EVICT            ? "evicts any record"
           : options & VERSHM_EVICT_EXPIRING ? "evicts only records with an expiry"
                                             : "does not evict";
}

static const char *describe_order(uint64_t options)
{
    return options & VERSHM_ORDERED ? "keeps its keys in order" : "is not ordered";
}

/* Whether the flags choose among these options, or turn them `off`, unlike the store. */
static bool contradicts(const struct header *header, uint32_t flags, uint32_t options, uint32_t off)
{
    return (flags & (options | off)) && (flags & options) != (header->options & options);
}

vershm_status header_vet_flags(const struct header *header, const char *path, uint32_t flags)
{
    const char *(*describe)(uint64_t options) =
        contradicts(header, flags, EVICTION_OPTIONS, VERSHM_NO_EVICT)  ? describe_eviction
        : contradicts(header, flags, VERSHM_ORDERED, VERSHM_UNORDERED) ? describe_order
                                                                       : NULL;
    if (!describe)
        return VERSHM_OK;
    return fail(VERSHM_INCOMPATIBLE,
                "%s %s, but a store that %s was asked for; `vershm convert` can change that", path,
                describe(header->options), describe(flags));
}
