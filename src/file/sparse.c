#include "file/sparse.h"

#include "file/file.h"
#include "file/format.h"

#include <errno.h>
#include <unistd.h>

/* Through the descriptor, as the table itself may be a hole. */
static bool read_states(int fd, uint64_t first_page, uint32_t states[REGION_PAGES])
{
    size_t size = REGION_PAGES * sizeof *states;
    off_t offset = (off_t)(first_page * PAGE_BYTES + REGION_TABLE_OFFSET);
    errno = EIO; /* What a short read means. */
    return pread(fd, states, size, offset) == (ssize_t)size;
}

/* Counts the pages that are not trimmed, and with `reserve` reserves each run of them. */
static bool visit_kept_pages(int fd, uint64_t pages, bool reserve, uint64_t *kept)
{
    uint32_t states[REGION_PAGES];
    uint64_t run_start = 0;
    *kept = 0;
    for (uint64_t page = 0; page <= pages; page++) {
        if (page < pages && page % REGION_PAGES == 0 && !read_states(fd, page, states))
            return false;
        if (page < pages && !(states[page % REGION_PAGES] & PAGE_HOLE))
            continue;
        if (reserve && run_start < page && !file_reserve(fd, run_start, page))
            return false;
        *kept += page - run_start;
        run_start = page + 1;
    }
    return true;
}

bool sparse_fill(int fd, uint64_t pages, uint64_t allocated_bytes)
{
    uint64_t kept = pages;
    if (allocated_bytes < kept * PAGE_BYTES && !visit_kept_pages(fd, pages, false, &kept))
        return false;
    return allocated_bytes >= kept * PAGE_BYTES || visit_kept_pages(fd, pages, true, &kept);
}
