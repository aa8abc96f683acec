#include "maintenance/building.h"

#include "file/header.h"
#include "recovery/prospect.h"
#include "recovery/victim.h"
#include "session/handle.h"
#include "system/descriptor.h"
#include "system/draft.h"
#include "system/error.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>

struct building {
    const struct blueprint *blueprint;
    vershm_options options;
    struct draft draft;
    vershm *db; /* NULL unless it is being filled. */
    uint64_t floor;
};

static vershm_options choose_options(const struct blueprint *blueprint)
{
    vershm_options options = *blueprint->options;
    uint32_t evicted = blueprint->origin.options & EVICTION_OPTIONS;
    if (!(options.flags & (EVICTION_OPTIONS | VERSHM_NO_EVICT)))
        options.flags |= evicted;
    if (!(options.flags & VERSHM_UNORDERED))
        options.flags |= blueprint->origin.options & VERSHM_ORDERED;
    bool capped = blueprint->origin.max_size < VERSHM_MAX_STORE_SIZE || evicted;
    if (!options.max_size && capped && (blueprint->replaced || (options.flags & EVICTION_OPTIONS)))
        options.max_size = blueprint->origin.max_size;
    options.flags &= STORE_OPTIONS;
    options.lock_timeout_ms = VERSHM_NOWAIT;
    return options;
}

/* Begins a write to the new store, unless a callback has forked. */
static vershm_status enter_building(struct building *building, struct actor **actor)
{
    struct session *session;
    vershm_status status;
    if ((status = draft_check(&building->draft)) != VERSHM_OK ||
        (status = session_enter(building->db, TO_WRITE, &session)) != VERSHM_OK)
        return status;
    *actor = &session->actor;
    /* Only what both stores could evict may be left out. */
    uint32_t before = building->blueprint->origin.options & EVICTION_OPTIONS;
    if (!before || (*actor)->evicts == VERSHM_EVICT)
        (*actor)->evicts = before;
    return VERSHM_OK;
}

void building_raise_floor(struct building *building, uint64_t floor)
{
    building->floor = max_u64(building->floor, floor);
}

vershm_status building_put(struct building *building, const struct archived *record)
{
    struct actor *actor;
    vershm_status status = enter_building(building, &actor);
    if (status != VERSHM_OK)
        return status;
    struct key key = key_make(actor, record->key.data, (uint32_t)record->key.size);
    uint64_t bytes = value_footprint(key.shape, record->value.size);
    bool too_big = victim_may_be(actor, record->deadline_ms) &&
                   prospect_is_doubtful(actor, bytes) && prospect_check(actor, bytes) != VERSHM_OK;
    if (too_big || deadline_has_passed(record->deadline_ms)) {
        building_raise_floor(building, record->version);
        return VERSHM_OK;
    }
    uint64_t version;
    struct change change = {.value = record->value,
                            .expected = VERSHM_ANY,
                            .version = record->version,
                            .deadline_ms = record->deadline_ms};
    status = record_write(actor, &key, &change, &version);
    if (status != VERSHM_FULL || actor_pages(actor) < actor->store->header.max_pages)
        return status;
    if (!victim_may_be(actor, record->deadline_ms))
        return fail(VERSHM_FULL,
                    "the records do not fit in a max_size of %" PRIu64
                    " bytes: no room is left for %s",
                    actor->store->header.max_pages * PAGE_BYTES, quote(record->key).text);
    building_raise_floor(building, record->version);
    return VERSHM_OK;
}

/* Nobody else can reach the store yet. */
static vershm_status set_floor(struct actor *actor, struct view *view, uint64_t hash, void *context,
                               bool *again)
{
    (void)actor, (void)hash, (void)again;
    uint64_t floor = ((struct building *)context)->floor;
    if (view && view->segment)
        raise_to(&view->segment->floor, floor);
    else if (view)
        raise_to(view->entry, entry_vacant(floor));
    return VERSHM_OK;
}

static vershm_status fill_store(struct building *building)
{
    const struct blueprint *blueprint = building->blueprint;
    struct draft *draft = &building->draft;
    uint64_t id = blueprint->replaced ? blueprint->replaced->header.store_id : 0;
    vershm_status status = header_write(draft->fd, draft->path, &building->options, id);
    if (status != VERSHM_OK)
        return status;
    int fd = descriptor_copy(draft->fd);
    if (fd < 0)
        return fail_system("cannot create %s", draft->path);
    struct actor *actor;
    if ((status = handle_open(fd, draft->temporary[0] ? draft->temporary : draft->path, STORE_WRITE,
                              &building->options, &building->db)) != VERSHM_OK ||
        (status = blueprint->fill(building, blueprint->source)) != VERSHM_OK ||
        (status = enter_building(building, &actor)) != VERSHM_OK ||
        (status = index_walk(actor, set_floor, building)) != VERSHM_OK)
        return status;
    bool synced = handle_close(building->db);
    building->db = NULL;
    /* That sync has used up the report of a failure, which the draft's own would not see. */
    return synced ? VERSHM_OK : fail_system("cannot sync %s", draft->path);
}

static vershm_status inherit_access(struct draft *draft, struct file *old)
{
    struct stat theirs;
    struct stat ours;
    if (fstat(file_descriptor(old), &theirs) != 0 || fstat(draft->fd, &ours) != 0)
        return fail_system("cannot open %s", old->path);
    bool same_owner = ours.st_uid == theirs.st_uid && ours.st_gid == theirs.st_gid;
    if ((!same_owner && fchown(draft->fd, theirs.st_uid, theirs.st_gid) != 0) ||
        fchmod(draft->fd, theirs.st_mode & 0777) != 0)
        return fail_system("cannot give the new %s the owner and mode of the old", old->path);
    return VERSHM_OK;
}

static vershm_status check_is_replaced(const char *path, const char *name, void *file)
{
    if (file_is_at(file, path))
        return VERSHM_OK;
    return fail(VERSHM_BUSY, "%s was removed or replaced meanwhile", name);
}

static vershm_status fill_and_publish(struct building *building)
{
    struct draft *draft = &building->draft;
    struct store *replaced = building->blueprint->replaced;
    vershm_status status = replaced ? inherit_access(draft, &replaced->file) : VERSHM_OK;
    if (status == VERSHM_OK)
        status = fill_store(building);
    if (status != VERSHM_OK || !replaced)
        return status == VERSHM_OK ? draft_publish(draft, NULL, NULL) : status;
    status = check_is_replaced(draft->path, draft->path, &replaced->file);
    return status == VERSHM_OK ? draft_publish(draft, check_is_replaced, &replaced->file) : status;
}

/* Also if the thread is cancelled. */
static void end_building(void *ended)
{
    int cause = errno;
    struct building *building = ended;
    if (building->db)
        (void)handle_close(building->db);
    draft_end(&building->draft);
    errno = cause;
}

vershm_status building_run(const struct blueprint *blueprint)
{
    struct building building = {.blueprint = blueprint, .options = choose_options(blueprint)};
    struct stat existing;
    /* Publishing would refuse too, but only after all the work. */
    if (!blueprint->replaced && lstat(blueprint->path, &existing) == 0) {
        errno = EEXIST;
        return fail_system("cannot create %s", blueprint->path);
    }
    session_notice_fork();
    uint32_t mode = blueprint->replaced ? 0600 : building.options.mode;
    vershm_status status = draft_begin(&building.draft, blueprint->path, mode);
    if (status != VERSHM_OK)
        return status;
    pthread_cleanup_push(end_building, &building);
    status = fill_and_publish(&building);
    pthread_cleanup_pop(true);
    return status;
}
