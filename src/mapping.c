#include "mapping.h"

#include "os.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <urcu/urcu-bp.h>

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25 /* Linux 6.1; an older one refuses it. */
#endif

/* liburcu maps a little memory when it first meets a thread, and aborts if it cannot. */
static bool has_room_for_rcu(void)
{
    enum { MOST_BYTES = 1 << 20 };
    static THREAD_LOCAL bool asked;
    if (asked)
        return true;
    void *room = mmap(NULL, MOST_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return asked = room != MAP_FAILED && munmap(room, MOST_BYTES) == 0;
}

static struct mapping *reference_current(current_mapping *current)
{
    urcu_bp_read_lock();
    struct mapping *mapping = atomic_load_explicit(current, memory_order_acquire);
    if (mapping)
        atomic_fetch_add(&mapping->references, 1);
    urcu_bp_read_unlock();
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
    if (!os_allows_huge_pages())
        return;
    void *base = map_aligned(fd, offset, HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE);
    if (base == MAP_FAILED)
        return;
    (void)madvise(base, HUGE_PAGE_BYTES, MADV_COLLAPSE);
    (void)munmap(base, HUGE_PAGE_BYTES);
}

/* Without a descriptor, an older mapping can still be cloned at a greater length. */
static void *map_file(struct file *file, const struct mapping *older, uint64_t length)
{
    int fd = file_descriptor(file);
    if (fd < 0)
        return older ? mremap(older->base, 0, length, MREMAP_MAYMOVE) : MAP_FAILED;
    return map_aligned(fd, 0, length, PROT_READ | (file->writable ? PROT_WRITE : 0));
}

static struct mapping *mapping_create(struct file *file, const struct mapping *older, uint64_t size)
{
    struct mapping *mapping = malloc(sizeof *mapping);
    if (!mapping)
        return NULL;
    mapping->length = UINT64_C(2) << highest_bit(size);
    mapping->base = map_file(file, older, mapping->length);
    if (mapping->base == MAP_FAILED) {
        free(mapping);
        return NULL;
    }
    /* Advice: huge pages where the filesystem offers them, and no store in every core dump. */
    (void)madvise(mapping->base, mapping->length, MADV_HUGEPAGE);
    (void)madvise(mapping->base, mapping->length, MADV_DONTDUMP);
    atomic_init(&mapping->references, 1);
    return mapping;
}

struct mapping *mapping_acquire(current_mapping *current, struct file *file, uint64_t size)
{
    if (!has_room_for_rcu())
        return NULL;
    for (;;) {
        struct mapping *older = reference_current(current);
        if (older && older->length >= size)
            return older;

        struct mapping *newer = mapping_create(file, older, size);
        struct mapping *expected = older;
        if (newer && atomic_compare_exchange_strong(current, &expected, newer)) {
            if (older) {
                urcu_bp_synchronize_rcu();
                atomic_fetch_sub(&older->references, 1); /* That of `current`; ours remains. */
            }
        } else {
            mapping_release(newer);
        }
        mapping_release(older);
        if (!newer)
            return NULL;
    }
}

void mapping_release(struct mapping *mapping)
{
    if (!mapping || atomic_fetch_sub(&mapping->references, 1) != 1)
        return;
    int cause = errno;
    (void)munmap(mapping->base, mapping->length);
    free(mapping);
    errno = cause;
}

void mapping_before_fork(void)
{
    urcu_bp_before_fork();
}

void mapping_after_fork(bool in_child)
{
    if (in_child)
        urcu_bp_after_fork_child();
    else
        urcu_bp_after_fork_parent();
}
