#include "heap/hole.h"

#include "clients/guard.h"
#include "system/error.h"

#include <errno.h>

static void leave_page(struct actor *actor, uint32_t page, bool as_hole)
{
    store_seq(page_state(actor, page), PAGE_USED | (as_hole ? PAGE_HOLE : 0));
    pageset_add(actor, as_hole ? PAGES_PUNCHED : PAGES_EMPTY, page);
}

static vershm_status punch(struct actor *actor, uint32_t page)
{
    struct file *file = &actor->store->file;
    int fd = file_descriptor(file);
    if (fd < 0)
        return fail_system("cannot trim %s", file->path);
    guard_set(actor, GUARD_PAGE, page_start(page));
    pageset_remove(actor, PAGES_EMPTY, page);
    if (!page_seize_if_empty(actor, page))
        return VERSHM_OK;
    store_seq(page_state(actor, page), page_busy_state(actor) | PAGE_HOLE);
    STEP(WRITE);
    bool punched = file_punch(fd, page);
    /* Any other failure may have punched a part of it. */
    leave_page(actor, page, punched || errno != EOPNOTSUPP);
    return punched ? VERSHM_OK : fail_system("cannot trim %s", file->path);
}

vershm_status hole_punch_all(struct actor *actor)
{
    vershm_status status = VERSHM_OK;
    for (uint32_t page = FIRST_COMMON_PAGE;
         status == VERSHM_OK && (page = pageset_next(actor, PAGES_EMPTY, page)) != NO_PAGE; page++)
        status = punch(actor, page);
    uint64_t unused = max_u64(load_seq(&actor->control->frontier), FIRST_COMMON_PAGE);
    for (; status == VERSHM_OK && unused < actor_pages(actor); unused++)
        status = punch(actor, (uint32_t)unused);
    return status;
}

vershm_status hole_fill_some(struct actor *actor, uint32_t most, uint32_t *filled)
{
    struct file *file = &actor->store->file;
    *filled = 0;
    for (uint32_t page;
         *filled < most && (page = pageset_next(actor, PAGES_PUNCHED, 0)) != NO_PAGE;) {
        guard_set(actor, GUARD_PAGE, page_start(page));
        pageset_remove(actor, PAGES_PUNCHED, page);
        if (!cas_seq(page_state(actor, page), PAGE_USED | PAGE_HOLE,
                     page_busy_state(actor) | PAGE_HOLE))
            continue;
        int fd = file_descriptor(file);
        bool reserved = fd >= 0 && file_reserve(fd, page, page + 1);
        leave_page(actor, page, !reserved);
        if (!reserved) {
            vershm_status status = file_fail_to_reserve("fill a trimmed part of", file->path);
            return fd < 0 ? VERSHM_FULL : status;
        }
        ++*filled;
    }
    return VERSHM_OK;
}
