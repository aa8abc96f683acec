#include "harness/stage.h"

#include "harness/tree.h"
#include "harness/world.h"

#include <fcntl.h>
#include <linux/futex.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum { LOCKABLE_KEYS = 12, LONG_TIME_LIMIT_S = 3600 };

enum { RUNS_PER_FULL_RUN = 128 };

/* The slots that no run reaches are most of the file, and are left out of a copy. */
enum { REACHED_SLOTS = 2 * MAX_PUPPETS };
#define HEAD_BYTES (offsetof(struct control, clients) + REACHED_SLOTS * sizeof(struct client))
#define TAIL_OFFSET sizeof(struct control)

static struct {
    int fd;
    unsigned char *file;
    unsigned char *prepared;
    unsigned char *at_kill;
    struct world_state prepared_world;
    uint64_t runs;
    bool in_full;
    bool on_overlay;
    bool ordered;
    struct access contents[KEYS];
    char description[256]; /* Empty between runs. */
} stage;

enum effort stage_effort(void)
{
    const char *name = getenv("VERSHM_EFFORT");
    if (!name || strcmp(name, "short") == 0)
        return EFFORT_SHORT;
    if (strcmp(name, "glance") == 0)
        return EFFORT_GLANCE;
    must_say(strcmp(name, "long") == 0, "VERSHM_EFFORT is not glance, short or long");
    return EFFORT_LONG;
}

const struct control *stage_control(void)
{
    return (const void *)stage.file;
}

/* The rest of the file is zeroes. The page at the frontier may just be being carved. */
static size_t used_bytes(const void *store)
{
    const struct control *control = store;
    return min_u64(control->pages, max_u64(control->frontier, FIRST_COMMON_PAGE) + 1) * PAGE_BYTES;
}

static void copy_store(unsigned char *to, const unsigned char *from)
{
    must_le(stage_control()->client_limit, REACHED_SLOTS);
    must_le(used_bytes(from), WORLD_STORE_BYTES);
    memcpy(to, from, HEAD_BYTES);
    memcpy(to + TAIL_OFFSET, from + TAIL_OFFSET, used_bytes(from) - TAIL_OFFSET);
}

void stage_prepare(program *prepare, bool capped, uint32_t flags)
{
    if (stage_effort() == EFFORT_LONG)
        test_time_limit(LONG_TIME_LIMIT_S);
    world_reset(NULL);
    history_reset();
    excuses = shared_alloc(sizeof *excuses);
    *excuses = (struct excuses){.full = capped, .cancelled_backup = capped};
    history->evicts = flags & ~(uint32_t)VERSHM_ORDERED;
    stage.ordered = flags & VERSHM_ORDERED;
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    options.max_size = capped ? VERSHM_MIN_STORE_SIZE : 0;
    vershm_close(store_open_at(store_path(), &options));
    stage.on_overlay = test_dir_is_overlay();
    stage.fd = open(store_path(), O_RDWR);
    stage.file = mmap(NULL, WORLD_STORE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, stage.fd, 0);
    must(stage.file != MAP_FAILED);

    do_open(VERSHM_NOWAIT);
    prepare();
    history_reset();
    do_survey();
    memcpy(stage.contents, history->accesses, sizeof stage.contents);
    do_close();
    stage.prepared = shared_alloc(WORLD_STORE_BYTES);
    stage.at_kill = shared_alloc(WORLD_STORE_BYTES);
    copy_store(stage.prepared, stage.file);
    stage.prepared_world = *world_state();
}

static void restore_store(const void *copy)
{
    const struct control *control = copy;
    size_t size = used_bytes(copy);
    memset(stage.file + size, 0, used_bytes(stage.file) - size);
    if (stage.in_full)
        must_eq(ftruncate(stage.fd, (off_t)(control->pages * PAGE_BYTES)), 0);
    copy_store(stage.file, copy);
}

void stage_run_next_in_full(void)
{
    stage.runs = RUNS_PER_FULL_RUN - 1;
}

void stage_begin(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(stage.description, sizeof stage.description, format, arguments);
    va_end(arguments);

    /* Where a PID shows who is alive, only a real kill will do. */
    stage.in_full = ++stage.runs % RUNS_PER_FULL_RUN == 0 || stage.on_overlay;
    restore_store(stage.prepared);
    world_reset(stage.in_full ? NULL : stage.file);
    *world_state() = stage.prepared_world;
    puppets_reset();
    history_reset();
    *excuses = (struct excuses){.full = excuses->cancelled_backup && !history->evicts,
                                .cancelled_backup = excuses->cancelled_backup};
    struct event *start = history_begin("start", EVENT_ATOMIC);
    history_set(start, stage.contents, KEYS);
    history_end(start, VERSHM_OK);
}

/* What the kernel does for the robust mutexes of a thread that dies. */
static void orphan_mutexes(pid_t pid)
{
    struct control *control = (void *)stage.file;
    for (uint32_t id = 0; id < REACHED_SLOTS; id++) {
        for (uint32_t which = 0; which < CLIENT_MUTEXES; which++) {
            shared_u32 *futex = (void *)&control->clients[id].mutexes[which];
            if ((*futex & FUTEX_TID_MASK) == (uint32_t)pid)
                *futex = (*futex & FUTEX_WAITERS) | FUTEX_OWNER_DIED;
        }
    }
}

void stage_kill_for_real(struct puppet *puppet)
{
    puppet_kill(puppet);
    history_note_death(puppet->index);
}

void stage_kill(struct puppet *puppet)
{
    if (stage.in_full || puppet->halt == HALT_GONE) {
        stage_kill_for_real(puppet);
        return;
    }
    struct excuses excused = *excuses;
    struct history_mark mark = history_mark(puppet->index);
    struct world_state world = *world_state();
    copy_store(stage.at_kill, stage.file);
    *excuses = (struct excuses){
        .locked = UINT64_MAX, .full = true, .cancelled_backup = true, .rival_backup = true};
    puppet->cue = NULL;
    while (puppet_run(puppet, NO_LIMIT) != HALT_GONE)
        continue;
    restore_store(stage.at_kill);
    orphan_mutexes(puppet->pid);
    history_rewind(&mark);
    *excuses = excused;
    *world_state() = world;
    history_note_death(puppet->index);
}

/* Not before the last fork of a run, or a puppet would inherit the handle. */
static vershm *open_once(void)
{
    if (!own_handle())
        do_open(VERSHM_NOWAIT);
    return own_handle();
}

/* On a full filesystem, a write to such a page would be a SIGBUS. */
static void must_use_no_hole(void)
{
    for (uint32_t page = 0; page < stage_control()->pages; page++)
        must_say(!world_state()->punched[page] ||
                     (stage_control()->first_region.states[page] & PAGE_HOLE),
                 "page %u was punched, and is in use without having been reserved", page);
}

void stage_must_be_clean(void)
{
    must_use_no_hole();
    must_be_clean(open_once());
}

static void must_have_no_locks(void)
{
    for (uint32_t key = 0; key < LOCKABLE_KEYS; key++)
        must(vershm_delete(own_handle(), key_name(key), VERSHM_ANY, NULL) <= VERSHM_NOT_FOUND);
}

static void must_find_every_deadline(void)
{
    enum { TICKS_TO_OUTLIVE_ALL = 100 };
    if (!stage_control()->has_deadlines)
        return;
    world_state()->tick += TICKS_TO_OUTLIVE_ALL;
    do_reclaim();
    must_eq(glance_at(stage_control()).dated_records, 0);
}

static void must_have_one_client(void)
{
    uint32_t taken = 0;
    for (uint32_t id = 0; id < stage_control()->client_limit; id++)
        taken += stage_control()->clients[id].owner != 0;
    must_eq(taken, 1);
}

void stage_end(void)
{
    must_use_no_hole();
    must_eq(must_be_clean(open_once()).live_clients, 0);
    do_survey();
    if (stage.ordered)
        must_scan_as_surveyed();
    do_reclaim();
    vershm_report report = must_be_clean(own_handle());
    must_eq(report.blocks_held, 0);
    must_eq(report.not_judged, 0);
    must_have_one_client();
    must_eq(sights_now(stage_control()), 0);
    do_survey();
    history_must_be_serial();
    must_find_every_deadline();
    if (stage.ordered)
        must_eq(peek_at_tree(stage_control()).keys, store_stats(own_handle()).records);
    must_have_no_locks();
    do_close();
    stage.description[0] = '\0';
}

void stage_leave(void)
{
    if (!stage.description[0]) {
        if (stage.runs)
            puppets_dismiss();
        return;
    }
    history_print();
    fprintf(stderr, "The run that failed: %s\n", stage.description);
}
