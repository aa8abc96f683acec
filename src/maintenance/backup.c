#include "maintenance/backup.h"

#include "file/header.h"
#include "maintenance/archive.h"
#include "maintenance/observer.h"
#include "records/expiry.h"
#include "recovery/recovery.h"
#include "system/buffer.h"
#include "system/descriptor.h"
#include "system/draft.h"
#include "system/error.h"
#include "system/os.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define STANDSTILL_NS (2 * NS_PER_S)
#define TURN_POLL_NS (5 * NS_PER_MS)

struct backup {
    struct actor *actor;
    struct draft draft;
    uint64_t word; /* As we last wrote it. */
    struct archive *archive;
    struct buffer value;
    uint64_t floor;
    struct buffer late; /* The offsets of blocks that were not yet published after the cut. */
    size_t late_count;
};

/* Waits for an earlier backup to end, as long as it moves. */
static vershm_status make_cut(struct backup *backup)
{
    struct actor *actor = backup->actor;
    uint64_t earlier = 0;
    for (uint64_t moved_ns = 0;;) {
        uint64_t word = load_seq(&actor->control->backup);
        if (backup_number(word) == MAX_BACKUP_NUMBER)
            return fail(VERSHM_TOO_BIG, "the store has had its limit of %d backups",
                        MAX_BACKUP_NUMBER);
        if (word != earlier)
            moved_ns = os_now_ns();
        earlier = word;
        uint64_t ours = backup_make(backup_number(word) + 1, actor->client_id, CONTROL_PAGES);
        if (backup_next_page(word) != NO_PAGE && client_is_alive(actor, backup_client(word)) &&
            os_now_ns() - moved_ns < STANDSTILL_NS) {
            os_wait_ns(TURN_POLL_NS);
        } else if (cas_seq(&actor->control->backup, word, ours)) {
            backup->word = ours;
            return VERSHM_OK;
        }
    }
}

/* Finds out whether the record in a block, whose state was read under our guard, is current. */
static vershm_status find_current(struct actor *actor, uint64_t offset, struct view *view,
                                  bool *current)
{
    struct slot_key slot_key;
    return index_find_block(actor, offset, &slot_key, view, current);
}

static vershm_status keep_if_current(struct backup *backup, uint64_t offset)
{
    struct view view = {0};
    bool current;
    guard_set(backup->actor, GUARD_WORD, offset);
    guard_fence();
    vershm_status status = find_current(backup->actor, offset, &view, &current);
    if (current)
        snapshot_keep(backup->actor, backup->word, view.value);
    else if (status == VERSHM_OK && !view_exists(&view))
        backup->floor = max_u64(backup->floor, view.version); /* It may be revived, and out. */
    return status;
}

/* A block that is neither current nor kept now can hold no value of the cut's later either. */
static vershm_status leave_out_if_late(struct backup *backup, uint64_t offset)
{
    struct view view;
    bool current;
    if (!actor_follow(backup->actor, offset, BLOCK_HEADER_BYTES))
        return VERSHM_OK;
    vershm_status status = find_current(backup->actor, offset, &view, &current);
    if (status != VERSHM_OK || current || snapshot_is_kept(backup->actor, offset))
        return status;
    status = buffer_fit(&backup->late, (backup->late_count + 1) * sizeof offset);
    if (status == VERSHM_OK)
        memcpy(backup->late.bytes + backup->late_count++ * sizeof offset, &offset, sizeof offset);
    return status;
}

static int compare_offsets(const void *a, const void *b)
{
    return (word_at(a, 0) > word_at(b, 0)) - (word_at(a, 0) < word_at(b, 0));
}

static bool is_late(const struct backup *backup, uint64_t offset)
{
    return backup->late_count &&
           bsearch(&offset, backup->late.bytes, backup->late_count, sizeof offset, compare_offsets);
}

static vershm_status catch_stragglers(struct backup *backup)
{
    struct actor *actor = backup->actor;
    /* [cut] Pairs with guard_fence() in a write, and with [claim] in a commit. */
    atomic_thread_fence(memory_order_seq_cst);
    uint32_t limit = client_limit(actor);
    for (uint32_t id = 0; id < limit; id++) {
        uint64_t status = load_seq(&client_at(actor, id)->status);
        if (status & STATUS_COMMITTING)
            (void)cas_seq(&client_at(actor, id)->status, status,
                          status & ~(uint64_t)STATUS_COMMITTING);
    }
    vershm_status status = VERSHM_OK;
    for (uint32_t id = 0; id < limit && status == VERSHM_OK; id++) {
        /* In this order, or a write that lands in between would leave us neither value. */
        shared_u64 *guards = client_at(actor, id)->guards;
        if ((status = keep_if_current(backup, load_seq(&guards[CALL_GUARDS + GUARD_WORD]))) ==
                VERSHM_OK &&
            (status = keep_if_current(backup, load_seq(&guards[GUARD_WORD]))) == VERSHM_OK)
            status = leave_out_if_late(backup, load_seq(&guards[GUARD_FRESH]));
    }
    if (backup->late_count)
        qsort(backup->late.bytes, backup->late_count, sizeof(uint64_t), compare_offsets);
    guard_clear(actor);
    return status;
}

/* Sets *whole unless the block was freed under us, which only a straggler's write can do. */
static vershm_status read_block(struct backup *backup, uint64_t offset, struct archived *record,
                                bool *whole)
{
    struct actor *actor = backup->actor;
    uint32_t shape = 0;
    struct block *block = value_follow(actor, offset, &shape);
    uint64_t size = shape_value_size(shape);
    struct chunk_table *table =
        block && (shape & SHAPE_LARGE) ? value_chunks(actor, offset, shape, &size) : NULL;
    size_t key_size = shape_key_size(shape);
    *whole = block && (table || !(shape & SHAPE_LARGE)) && key_size - 1 < VERSHM_MAX_KEY_SIZE;
    vershm_status status = *whole ? buffer_fit(&backup->value, key_size + size) : VERSHM_OK;
    if (!*whole || status != VERSHM_OK)
        return status;

    unsigned char *bytes = backup->value.bytes;
    shared_copy(bytes, block->bytes, key_size);
    if (!table)
        shared_copy(bytes + key_size, block->bytes + shape_head_size(shape), size);
    for (uint64_t index = 0; table && *whole && index < chunk_count(size); index++)
        *whole = value_copy_chunk(actor, table, size, index, bytes + key_size);
    *record = (struct archived){{bytes, key_size},
                                {bytes + key_size, size},
                                load_relaxed(&block->version),
                                value_deadline(block, shape)};
    return VERSHM_OK;
}

static vershm_status write_unless_expired(struct backup *backup, const struct archived *record)
{
    if (!deadline_has_passed(record->deadline_ms))
        return archive_write(backup->archive, record);
    backup->floor = max_u64(backup->floor, record->version);
    return VERSHM_OK;
}

static vershm_status copy_block(struct backup *backup, uint64_t offset, uint32_t size_class)
{
    struct actor *actor = backup->actor;
    shared_u64 *state = block_state(actor, offset);
    if (!state_holds_record(load_seq(state)) || is_late(backup, offset))
        return VERSHM_OK;
    /* Under our guard the tag cannot wrap, so the same tag is the same record. */
    guard_set(actor, GUARD_WORD, offset);
    guard_fence();
    uint64_t before = load_seq(state);
    struct view view;
    bool current;
    vershm_status status = find_current(actor, offset, &view, &current);
    /* After the lookup: a writer marks a value before it replaces it, and stamps before it
     * publishes. */
    uint32_t mark = state_mark(load_seq(state));
    if (status != VERSHM_OK || !state_holds_record(before) ||
        page_class(actor, page_of(offset)) != size_class ||
        !(mark == mark_kept(backup->word) || (current && mark != mark_written(backup->word))))
        return status;

    struct archived record;
    bool whole;
    status = read_block(backup, offset, &record, &whole);
    /* [reuse] Pairs with the fence in heap_take(). */
    atomic_thread_fence(memory_order_acquire);
    if (status != VERSHM_OK || (uint32_t)load_relaxed(state) != (uint32_t)before)
        return status;
    if (whole)
        return write_unless_expired(backup, &record);
    status = find_current(actor, offset, &view, &current);
    return current && word_tag(view.value) == state_tag(before)
               ? fail_to_reach(actor, "record", offset)
               : status;
}

static vershm_status copy_page(struct backup *backup, uint32_t page)
{
    struct actor *actor = backup->actor;
    if (!page_holds_blocks(actor, page))
        return VERSHM_OK;
    /* A carver who is too far along to see our guard finds every block free. No later one gets that
     * far, so a class that is the same before and after a look at a block is that block's. */
    guard_set(actor, GUARD_PAGE, page_start(page));
    guard_fence();
    uint32_t state = load_seq(page_state(actor, page));
    uint32_t size_class = state & PAGE_CLASS_MASK;
    bool has_records = class_is_for_data(size_class);
    vershm_status status = VERSHM_OK;
    for (uint32_t i = 0; has_records && i < class_blocks(size_class) && status == VERSHM_OK; i++)
        status = copy_block(backup, block_in_page(page, size_class, i), size_class);
    guard_clear(actor);
    return status;
}

/* Raises the floor above every version that a key missing from the backup may have had. */
static vershm_status find_floor(struct actor *actor, struct view *view, uint64_t hash,
                                void *context, bool *again)
{
    (void)hash;
    struct backup *backup = context;
    if (!view)
        return fail_to_reach(actor, "entry of the index", 0);
    uint64_t floor = 0;
    for (uint32_t slot = 0; view->segment && slot < entry_slots(view->entry_word); slot++) {
        struct slot_key slot_key;
        if ((*again = !index_read_slot(actor, view, slot, &slot_key)))
            return VERSHM_OK;
        if (!slot_key.sound)
            return fail_to_reach(actor, "record", view->word);
        if (!view->value)
            continue;
        /* A value written since the cut may have followed a tombstone. */
        bool newer = state_mark(load_seq(&view->block->state)) >= mark_written(backup->word) &&
                     state_mark(load_seq(&view->block->state)) != mark_kept(backup->word);
        if (!view_exists(view) || newer || !view_holds(actor, view))
            floor = max_u64(floor, view->version);
    }
    floor = max_u64(floor, view_floor(view));
    view->slot = NULL;
    if (!(*again = !view_holds(actor, view)))
        backup->floor = max_u64(backup->floor, floor);
    return VERSHM_OK;
}

static vershm_status advance(struct backup *backup, uint32_t next_page)
{
    struct actor *actor = backup->actor;
    uint64_t word = backup_make(backup_number(backup->word), actor->client_id, next_page);
    if (cas_seq(&actor->control->backup, backup->word, word)) {
        backup->word = word;
        return VERSHM_OK;
    }
    if (backup_number(load_seq(&actor->control->backup)) != backup_number(word))
        return fail(VERSHM_TIMEOUT, "the backup stood still, and lost its turn to another");
    return fail(VERSHM_FULL, "the backup was cancelled: writers needed the space that it held");
}

static void stop_keeping(struct backup *backup)
{
    if (backup->word && draft_is_own(&backup->draft)) {
        (void)snapshot_cancel(backup->actor, backup->word);
        guard_clear(backup->actor);
    }
}

static vershm_status copy_store(struct backup *backup, const vershm_observer *observer)
{
    struct actor *actor = backup->actor;
    vershm_status status = make_cut(backup);
    if (status != VERSHM_OK)
        return status;
    status = catch_stragglers(backup);
    uint64_t pages = load_seq(&actor->control->pages);
    if (status == VERSHM_OK && actor_pages(actor) < pages)
        status = fail_to_reach(actor, "length of the file", page_start(actor_pages(actor)));
    for (uint32_t page = CONTROL_PAGES; page < pages && status == VERSHM_OK; page++)
        if ((status = copy_page(backup, page)) == VERSHM_OK &&
            (status = observe_progress(observer, page + 1, pages)) == VERSHM_OK &&
            (status = draft_check(&backup->draft)) == VERSHM_OK)
            status = advance(backup, page + 1);
    stop_keeping(backup);
    if (status == VERSHM_OK)
        status = index_walk(actor, find_floor, backup);
    if (status == VERSHM_OK)
        status = archive_write(backup->archive, &(struct archived){.version = backup->floor});
    return status;
}

/* Two swapped arguments must not cost anybody a store. */
static vershm_status check_replaceable(const char *path, const char *name, void *context)
{
    (void)context;
    struct stat status;
    bool exists = lstat(path, &status) == 0;
    if (!exists && (errno == ENOENT || errno == ENOTDIR))
        return VERSHM_OK;
    if (exists && !S_ISREG(status.st_mode))
        return fail(VERSHM_INVALID, "%s is not a regular file, so a backup cannot replace it",
                    name);
    char magic[sizeof FORMAT_MAGIC] = "";
    int shield = os_shield();
    int fd = exists ? descriptor_open(path, O_RDONLY | O_NONBLOCK, 0) : -1;
    bool read_it = fd >= 0 && read(fd, magic, sizeof magic - 1) >= 0;
    if (fd >= 0)
        descriptor_close(fd);
    os_unshield(shield);
    if (!read_it)
        return fail_system("cannot tell what the backup would replace at %s", name);
    if (strcmp(magic, FORMAT_MAGIC) == 0)
        return fail(VERSHM_INVALID, "%s is a store, and a backup never replaces one", name);
    return VERSHM_OK;
}

static vershm_status fill_and_publish_backup(struct backup *backup, const vershm_observer *observer)
{
    struct draft *draft = &backup->draft;
    const struct header *header = &backup->actor->store->header;
    struct origin origin = {header_format(header), (uint32_t)header->options,
                            header->max_pages * PAGE_BYTES};
    vershm_status status;
    if ((status = archive_create(draft->fd, draft->path, &origin, &backup->archive)) != VERSHM_OK ||
        (status = copy_store(backup, observer)) != VERSHM_OK)
        return status;
    return draft_publish(draft, check_replaceable, NULL);
}

/* Also if the thread is cancelled. */
static void end_backup(void *ended)
{
    struct backup *backup = ended;
    stop_keeping(backup);
    archive_free(backup->archive);
    free(backup->value.bytes);
    free(backup->late.bytes);
    draft_end(&backup->draft);
}

vershm_status backup_write(struct actor *actor, const char *path, const vershm_observer *observer)
{
    vershm_status status = check_replaceable(path, path, NULL);
    if (status != VERSHM_OK)
        return status;
    struct stat store;
    uint32_t mode =
        fstat(file_descriptor(&actor->store->file), &store) == 0 ? store.st_mode & 0666 : 0600;
    struct backup backup = {.actor = actor};
    if ((status = draft_begin(&backup.draft, path, mode)) != VERSHM_OK)
        return status;
    pthread_cleanup_push(end_backup, &backup);
    status = fill_and_publish_backup(&backup, observer);
    pthread_cleanup_pop(true);
    return status;
}
