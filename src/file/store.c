#include "file/store.h"

#include "file/header.h"
#include "file/sparse.h"
#include "system/draft.h"
#include "system/error.h"
#include "system/os.h"
#include "system/procfs.h"
#include "system/sanitizer.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

/* The file grows by one huge page: a process then faults once for it, not 512 times. */
enum { GROWTH_PAGES = HUGE_PAGE_BYTES / PAGE_BYTES };

static vershm_status fail_cut(const char *path, off_t size)
{
    return fail(VERSHM_CORRUPT, "%s is damaged: it has been cut short, at %jd bytes", path,
                (intmax_t)size);
}

static vershm_status map_control(struct store *store, int fd, const char *path)
{
    struct stat status;
    if (fstat(fd, &status) != 0)
        return fail_system("cannot open %s", path);
    if (status.st_size < (off_t)sizeof(struct control))
        return fail_cut(path, status.st_size);
    int protection = PROT_READ | (store->file.writable ? PROT_WRITE : 0);
    void *control = mmap(NULL, sizeof(struct control), protection, MAP_SHARED, fd, 0);
    if (control == MAP_FAILED)
        return fail_system("cannot map %s%s", path,
                           errno == ENODEV ? ": its filesystem has no shared mappings" : "");
    sanitizer_excuse(control, sizeof(struct control));
    store->control = control;
    return VERSHM_OK;
}

static vershm_status vet_length(struct store *store, int fd, const char *path)
{
    /* In this order: a grower extends the file before it says so. */
    uint64_t pages = load_seq(&store->control->pages);
    struct stat status;
    if (fstat(fd, &status) != 0)
        return fail_system("cannot open %s", path);
    if (pages < header_least_pages(&store->header) || pages > store->header.max_pages)
        return fail(VERSHM_CORRUPT, "%s is damaged: it claims %" PRIu64 " pages", path, pages);
    if ((uint64_t)status.st_size < pages * PAGE_BYTES)
        return fail_cut(path, status.st_size);
    store->least_pages = header_least_pages(&store->header);
    if (store->file.writable && !sparse_fill(fd, pages, (uint64_t)status.st_blocks * 512))
        return file_fail_to_reserve("fill the holes of", path);
    return VERSHM_OK;
}

static vershm_status refuse_public(const char *path, const char *why)
{
    errno = EPERM;
    return fail_system("%s is not private: %s", path, why);
}

static vershm_status vet_privacy(int fd, const char *path)
{
    struct stat status;
    if (fstat(fd, &status) != 0)
        return fail_system("cannot open %s", path);
    if (status.st_uid != geteuid() && status.st_uid != 0)
        return refuse_public(path, "it belongs to another user");
    return status.st_mode & S_IWOTH ? refuse_public(path, "anyone may write it") : VERSHM_OK;
}

vershm_status store_open(struct store *store, int fd, const char *path, enum store_access access,
                         uint32_t flags)
{
    *store = (struct store){.least_pages = CONTROL_PAGES};
    presence_init(&store->presence);
    procfs_learn_clock();
    vershm_status status = file_adopt(&store->file, fd, path, access == STORE_WRITE);
    if (status != VERSHM_OK)
        return status;
    fd = store->file.fd;
    if (flags & VERSHM_PRIVATE)
        status = vet_privacy(fd, path);
    if (status == VERSHM_OK)
        status = header_read(fd, path, &store->header);
    if (status == VERSHM_OK)
        status = header_vet_flags(&store->header, path, flags);
    if (status == VERSHM_OK) {
        store->annex_pages = header_annex_pages(&store->header);
        status = map_control(store, fd, path);
    }
    if (status == VERSHM_OK && access != STORE_SALVAGE)
        status = vet_length(store, fd, path);
    if (status == VERSHM_OK && access != STORE_SALVAGE)
        status = usage_vet(&store->usage, &store->file, store->control);
    if (status == VERSHM_OK) {
        /* Mapped now, while the descriptor is sure to be there. */
        struct mapping *first = mapping_acquire(&store->mapping, &store->file, store_size(store));
        if (!first)
            status = fail_system("cannot map %s", path);
        mapping_release(first);
    }
    if (status != VERSHM_OK)
        store_close(store);
    return status;
}

void store_close_but_control(struct store *store)
{
    int cause = errno;
    presence_end(&store->presence, &store->file);
    mapping_destroy(store->mapping);
    file_close(&store->file);
    errno = cause;
}

void store_unmap_control(struct control *control)
{
    int cause = errno;
    if (control)
        (void)munmap(control, sizeof *control);
    errno = cause;
}

void store_close(struct store *store)
{
    store_close_but_control(store);
    store_unmap_control(store->control);
}

/* A reader's mapping stays with the file in an overlay's lower layer, when a writer's open has
 * copied that up. Reads through the descriptor go to the copy, where the in-use mark was set. */
static bool is_left_behind(struct store *store)
{
    uint64_t use = 0;
    if (store->file.writable || store->file.filesystem != FILESYSTEM_OVERLAY)
        return false;
    int shield = os_shield();
    uint64_t before = load_seq(&store->control->use);
    bool read_it = pread(file_descriptor(&store->file), &use, sizeof use,
                         offsetof(struct control, use)) == sizeof use;
    os_unshield(shield);
    return read_it && use / USE_STEP != before / USE_STEP &&
           load_seq(&store->control->use) == before;
}

bool store_is_unlinked(struct store *store)
{
    return file_is_unlinked(&store->file) || is_left_behind(store);
}

vershm_status store_create(const char *path, const vershm_options *options)
{
    if ((options->flags & VERSHM_PRIVATE) && (options->mode & S_IWOTH))
        return refuse_public(path, "with this mode, anyone could write it");
    struct draft draft;
    vershm_status status = draft_begin(&draft, path, options->mode);
    if (status != VERSHM_OK)
        return status;
    status = header_write(draft.fd, path, options, 0);
    if (status == VERSHM_OK)
        status = draft_publish(&draft, NULL, NULL);
    draft_end(&draft);
    return status == VERSHM_SYSTEM && errno == EEXIST ? VERSHM_OK : status;
}

vershm_status store_grow(struct store *store, uint64_t pages)
{
    uint64_t max_pages = store->header.max_pages;
    if (pages >= max_pages)
        return fail(VERSHM_FULL, "%s is full: it has reached its max_size of %" PRIu64 " bytes",
                    store->file.path, max_pages * PAGE_BYTES);
    int fd = file_descriptor(&store->file);
    if (fd < 0) {
        (void)fail_system("cannot grow %s: its descriptor was closed, and opening it again failed",
                          store->file.path);
        return VERSHM_FULL;
    }

    /* Racing growers reserve the same range, which does no harm. */
    uint64_t start = pages - pages % GROWTH_PAGES;
    uint64_t target = min_u64(start + GROWTH_PAGES, max_pages);
    if (!mapping_prepare_growth(&store->mapping, &store->file, target * PAGE_BYTES))
        return fail_system("cannot grow %s, as it could not be mapped", store->file.path);
    while (!file_reserve(fd, pages, target)) {
        if (!errno_means_full() || target == pages + 1)
            return file_fail_to_reserve("grow", store->file.path);
        target = pages + 1;
    }
    if (target == start + GROWTH_PAGES)
        mapping_use_huge_page(fd, start * PAGE_BYTES);
    raise_to(&store->control->pages, target);
    return VERSHM_OK;
}

uint64_t store_size(struct store *store)
{
    uint64_t pages = min_u64(load_seq(&store->control->pages), store->header.max_pages);
    struct stat status;
    int fd = file_descriptor(&store->file);
    if (fd >= 0 && fstat(fd, &status) == 0)
        pages = min_u64(pages, (uint64_t)status.st_size / PAGE_BYTES);
    return max_u64(pages, store->least_pages) * PAGE_BYTES;
}

vershm_status store_need_order(const struct store *store, const char *purpose)
{
    if (store->header.options & VERSHM_ORDERED)
        return VERSHM_OK;
    return fail(VERSHM_INCOMPATIBLE,
                "%s must be ordered to %s; `vershm convert %s --ordered` makes it so",
                store->file.path, purpose, store->file.path);
}

vershm_status store_need_format_2(const struct store *store, const char *purpose)
{
    if (store->annex_pages)
        return VERSHM_OK;
    return fail(VERSHM_INCOMPATIBLE, "%s has format 1, which has no %s; use `vershm convert`",
                store->file.path, purpose);
}
