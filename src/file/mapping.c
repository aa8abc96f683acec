#include "file/mapping.h"

#include "system/procfs.h"
#include "system/sanitizer.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <urcu/urcu-bp.h>

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25 /* Linux 6.1; an older one refuses it. */
#endif

static struct mapping *reference_current(struct mapping **current)
{
    /* A count of 0 means that a newer one has been published. */
    struct mapping *mapping;
    do {
        mapping = urcu_bp_dereference(CMM_LOAD_SHARED(*current));
        sanitizer_acquire(current);
    } while (mapping && !urcu_ref_get_unless_zero(&mapping->references));
    return mapping;
}

/* A huge page can only be mapped at a multiple of its size, which mmap() does not see to. */
static void *map_aligned(int fd, uint64_t offset, uint64_t length, int protection)
{
    size_t room_bytes = length + HUGE_PAGE_BYTES;
    unsigned char *room = mmap(NULL, room_bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (room == MAP_FAILED)
        return MAP_FAILED;
    size_t before = -(uintptr_t)room % HUGE_PAGE_BYTES;
    void *base = mmap(room + before, length, protection, MAP_SHARED | MAP_FIXED, fd, (off_t)offset);
    int cause = errno;
    if (base == MAP_FAILED) {
        (void)munmap(room, room_bytes);
    } else {
        if (before)
            (void)munmap(room, before);
        (void)munmap(room + before + length, HUGE_PAGE_BYTES - before);
    }
    errno = cause;
    return base;
}

void mapping_use_huge_page(int fd, uint64_t offset)
{
    if (!procfs_allows_huge_pages())
        return;
    void *base = map_aligned(fd, offset, HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE);
    if (base == MAP_FAILED)
        return;
    (void)madvise(base, HUGE_PAGE_BYTES, MADV_COLLAPSE);
    (void)munmap(base, HUGE_PAGE_BYTES);
}

static bool is_address_space_limited(void)
{
    struct rlimit limit;
    return getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
}

/* Asks for a place far from all else, where the mapping can later grow without moving. Reserving
 * that room would count against the limit. */
static void *map_apart(int fd, uint64_t length, int protection)
{
    enum { FIRST_PLACE = 32, PLACES = 96 };
    static _Atomic uint32_t placed;
    uintptr_t place = (FIRST_PLACE + placed++ % PLACES) * VERSHM_MAX_STORE_SIZE * 2;
    /* NOLINTNEXTLINE(performance-no-int-to-ptr): it is only a hint. */
    return mmap((void *)place, length, protection, MAP_SHARED, fd, 0);
}

/* Without a descriptor, an older mapping can still be cloned at a greater length. */
static void *map_file(struct file *file, const struct mapping *older, uint64_t length, bool limited)
{
    int fd = file_descriptor(file);
    if (fd < 0)
        return older ? mremap(older->base, 0, length, MREMAP_MAYMOVE) : MAP_FAILED;
    int protection = PROT_READ | (file->writable ? PROT_WRITE : 0);
    return limited ? map_apart(fd, length, protection) : map_aligned(fd, 0, length, protection);
}

/* Fails if another thread has just done so. */
static bool lengthen(struct mapping *mapping, uint64_t size)
{
    uint64_t length = mapping->length;
    if (length < size && mremap(mapping->base, length, size, 0) != MAP_FAILED)
        mapping->length = size;
    return mapping->length >= size;
}

static struct mapping *mapping_create(struct file *file, struct mapping *older, uint64_t size,
                                      bool limited)
{
    struct mapping *mapping = malloc(sizeof *mapping);
    if (!mapping)
        return NULL;
    /* Room to grow into, as far as the address space allows. */
    uint64_t room = (UINT64_C(2) << highest_bit(size)) - size;
    while ((mapping->base = map_file(file, older, size + room, limited)) == MAP_FAILED && room &&
           errno == ENOMEM)
        room = room / 4 / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES;
    if (mapping->base == MAP_FAILED) {
        free(mapping);
        return NULL;
    }
    mapping->length = size + room;
    mapping->older = older;
    urcu_ref_init(&mapping->references);
    /* Advice: huge pages where the filesystem offers them, and no store in every core dump. */
    (void)madvise(mapping->base, mapping->length, MADV_HUGEPAGE);
    (void)madvise(mapping->base, mapping->length, MADV_DONTDUMP);
    sanitizer_excuse(mapping->base, mapping->length);
    return mapping;
}

struct mapping *mapping_acquire(struct mapping **current, struct file *file, uint64_t size)
{
    for (;;) {
        struct mapping *older = reference_current(current);
        if (older && older->length >= size)
            return older;
        bool limited = is_address_space_limited();
        if (older && limited && lengthen(older, size))
            return older;

        struct mapping *newer = mapping_create(file, older, size, limited);
        bool created = newer;
        sanitizer_release(current);
        if (created && urcu_bp_cmpxchg_pointer(current, older, newer) == older) {
            mapping_release(older); /* That of `current`; ours remains. */
        } else {
            mapping_release(newer);
            free(newer);
        }
        mapping_release(older);
        if (!created)
            return NULL;
    }
}

static bool has_headroom(void)
{
    enum { HEADROOM_BYTES = 3 * HUGE_PAGE_BYTES };
    if (!is_address_space_limited())
        return true;
    void *room = mmap(NULL, HEADROOM_BYTES, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return room != MAP_FAILED && munmap(room, HEADROOM_BYTES) == 0;
}

bool mapping_prepare_growth(struct mapping **current, struct file *file, uint64_t size)
{
    struct mapping *mapping = reference_current(current);
    bool covered = mapping && mapping->length >= size;
    mapping_release(mapping);
    if (covered)
        return true;
    mapping = has_headroom() ? mapping_acquire(current, file, size) : NULL;
    mapping_release(mapping);
    return mapping;
}

static void unmap(struct urcu_ref *references)
{
    struct mapping *mapping = caa_container_of(references, struct mapping, references);
    int cause = errno;
    (void)munmap(mapping->base, mapping->length);
    errno = cause;
}

void mapping_release(struct mapping *mapping)
{
    if (mapping)
        urcu_ref_put(&mapping->references, unmap);
}

void mapping_destroy(struct mapping *current)
{
    /* In a forked child, the references of its parent's other threads are still counted. */
    for (struct mapping *mapping = current, *older; mapping; mapping = older) {
        older = mapping->older;
        if (urcu_ref_get_unless_zero(&mapping->references))
            unmap(&mapping->references);
        free(mapping);
    }
}
