/* vershm_convert(), killed or frozen before its steps. It replaces the file, so this cannot use the
 * stage: each run writes the old store anew, and each kill is real. */
#include "harness/programs.h"
#include "harness/world.h"
#include "system/hash.h"

#include <endian.h>
#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

enum { MAX_STEPS = 1 << 14 };

enum fate { KILLED, FROZEN_FOR_A_VISITOR, FROZEN_FOR_A_WRITER_WHO_STAYS };

static struct conversion {
    vershm_status status;
    uint64_t step_count;
    struct step steps[MAX_STEPS];
} * conversion;

static struct {
    unsigned char *bytes;
    size_t size;
    uint64_t store_id;
    struct access contents[KEYS];
} old;

static char description[256]; /* Empty between runs. */

static void convert(void)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_EVICT;
    options.max_size = UINT64_C(2) * VERSHM_MIN_STORE_SIZE;
    conversion->status = vershm_convert(store_path(), &options, NULL);
}

/* An empty store of format 2 differs from one of format 1 only in its header. */
static void create_store(uint32_t format)
{
    struct header header;
    vershm_close(store_open());
    int fd = open(store_path(), O_RDWR);
    must_eq(pread(fd, &header, sizeof header, 0), sizeof header);
    header.format = htole32(format);
    header.checksum = XXH3_64bits(&header, offsetof(struct header, checksum));
    must_eq(pwrite(fd, &header, sizeof header, 0), sizeof header);
    close(fd);
}

static void prepare_old_store(uint32_t format, program *prepare)
{
    world_reset(NULL);
    history_reset();
    excuses = shared_alloc(sizeof *excuses);
    conversion = shared_alloc(sizeof *conversion);
    create_store(format);
    do_open(VERSHM_NOWAIT);
    prepare();
    history_reset();
    do_survey();
    memcpy(old.contents, history->accesses, sizeof old.contents);
    old.store_id = vershm_store_id(own_handle());
    do_close();
    old.size = file_size(store_path());
    old.bytes = shared_alloc(old.size);
    int fd = open(store_path(), O_RDONLY);
    must_eq(read(fd, old.bytes, old.size), old.size);
    close(fd);
}

/* A kill beside the rename can leave either store under a temporary name. */
static void remove_drafts(void)
{
    char pattern[PATH_MAX];
    glob_t found;
    snprintf(pattern, sizeof pattern, "%s/.vershm-*", test_dir());
    if (glob(pattern, 0, NULL, &found) == 0) {
        must_eq(found.gl_pathc, 1);
        must_eq(unlink(found.gl_pathv[0]), 0);
    }
    globfree(&found);
}

static struct puppet *begin_run(void)
{
    must_eq(unlink(store_path()), 0);
    int fd = open(store_path(), O_WRONLY | O_CREAT, 0600);
    must_eq(write(fd, old.bytes, old.size), old.size);
    close(fd);
    world_reset(NULL);
    world_state()->steps_at_files = true;
    puppets_reset();
    history_reset();
    struct event *start = history_begin("start", EVENT_ATOMIC);
    history_set(start, old.contents, KEYS);
    history_end(start, VERSHM_OK);
    return puppet_start(convert);
}

/* Returns whether the path leads to the new store. */
static bool must_be_whole(void)
{
    if (!own_handle())
        do_open(VERSHM_NOWAIT);
    vershm_stats stats = store_stats(own_handle());
    must_eq(vershm_store_id(own_handle()), old.store_id);
    must_be_clean(own_handle());
    do_survey();
    put_missing();
    do_close();
    history_must_be_serial();
    return stats.flags == VERSHM_EVICT;
}

/* What became of the runs. */
struct tally {
    uint32_t kills[2]; /* That left the old store, and the new. */
    uint32_t refused_visitors;
    uint32_t refused_conversions;
};

static void visit(bool stays, struct tally *tally)
{
    vershm *db;
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.lock_timeout_ms = VERSHM_NOWAIT;
    vershm_status status = vershm_open(store_path(), &options, &db);
    tally->refused_visitors += status == VERSHM_BUSY;
    if (status == VERSHM_BUSY)
        return;
    must_ok(status);
    vershm_close(db);
    do_open(VERSHM_NOWAIT);
    contend();
    if (!stays)
        do_close();
}

static void run_trial(enum fate fate, uint64_t step, struct tally *tally)
{
    snprintf(description, sizeof description, "fate %d before step %" PRIu64 " at %s:%d", fate,
             step, conversion->steps[step].file, conversion->steps[step].line);
    struct puppet *converter = begin_run();
    must_eq(puppet_run(converter, step), HALT_LIMIT);
    if (fate == KILLED) {
        puppet_kill(converter);
        bool converted = must_be_whole();
        tally->kills[converted]++;
        remove_drafts();
        if (!converted) {
            convert();
            must_ok(conversion->status);
            must(must_be_whole());
        }
    } else {
        visit(fate == FROZEN_FOR_A_WRITER_WHO_STAYS, tally);
        puppets_finish(NULL);
        bool refused = own_handle() && conversion->status == VERSHM_BUSY;
        must(refused || conversion->status == VERSHM_OK);
        tally->refused_conversions += refused;
        if (own_handle()) {
            put(BOB);
            do_close();
        }
        must_eq(must_be_whole(), !refused);
    }
    description[0] = '\0';
}

static bool trace_step(const struct step *next)
{
    must(conversion->step_count < MAX_STEPS);
    conversion->steps[conversion->step_count++] = *next;
    return false;
}

/* Until the rename, nothing but the converter can reach the new store. So a short effort takes each
 * step that touches the old store's lock or a name, and few of the others. */
static bool is_tried(uint64_t step, rng *random)
{
    const struct step *next = &conversion->steps[step];
    uint64_t one_in = stage_effort() == EFFORT_LONG ? 1 : stage_effort() == EFFORT_SHORT ? 64 : 512;
    return step == 0 || step_is_in(next, "world.c") || step_is_in(next, "replace.c") ||
           rng_below(random, one_in) == 0;
}

static void sweep_conversion(uint32_t format, program *prepare)
{
    prepare_old_store(format, prepare);
    struct puppet *converter = begin_run();
    converter->cue = trace_step;
    must_eq(puppet_run(converter, NO_LIMIT), HALT_GONE);
    must_ok(conversion->status);
    must(must_be_whole());

    struct tally tally = {0};
    rng random = rng_new(0);
    for (uint64_t step = 0; step < conversion->step_count; step++) {
        bool tried = is_tried(step, &random);
        for (enum fate fate = KILLED; tried && fate <= FROZEN_FOR_A_WRITER_WHO_STAYS; fate++)
            run_trial(fate, step, &tally);
    }
    must(tally.kills[false] && tally.kills[true] && tally.refused_visitors &&
         tally.refused_conversions);
    cr_log_info("%s: %" PRIu64 " steps, %u kills", criterion_current_test->name,
                conversion->step_count, tally.kills[false] + tally.kills[true]);
}

static void leave(void)
{
    if (description[0]) {
        history_print();
        fprintf(stderr, "The run that failed: %s\n", description);
    } else if (conversion) {
        puppets_dismiss();
    }
}

static void prepare_all_kinds(void)
{
    prepare_accounts();
    do_put(MISSING + 1, CHUNKED, VERSHM_ANY);
    do_delete(CAROL, VERSHM_ANY);
}

static void prepare_deadlines(void)
{
    prepare_lease();
    do_add_for(DISTANT);
}

Test(conversion, of_format_1_leaves_one_store_whole, .fini = leave)
{
    sweep_conversion(FIRST_FORMAT, prepare_all_kinds);
}

Test(conversion, keeps_deadlines_however_it_ends, .fini = leave)
{
    sweep_conversion(FORMAT_VERSION, prepare_deadlines);
}
