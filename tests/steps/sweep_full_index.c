/* Sweeps of rebuilds in a full store whose page of segments is used up as well. That takes
 * thousands of keys, which the history does not follow. Most are deleted again, to keep the checks
 * short. */
#include "harness/peek.h"
#include "harness/sweep.h"

enum { WIDE_BUCKETS = 3, WIDE_SEGMENTS_PER_PAGE = 255, MAX_FILLERS = 8192 };

/* So many records call for a split, and fit in no narrow segment. Fewer than crowd a wide one. */
enum { RECORDS_TO_SPLIT = 14 };

/* A wide segment with fewer would shrink. */
enum { RECORDS_TO_STAY_WIDE = 2 };

static uint64_t next_filler = KEYS;
static uint32_t busy_key = KEYS; /* Its segment has RECORDS_TO_SPLIT. */

static void count_if_wide(const struct control *control, const struct peeked *peeked, void *count)
{
    (void)control;
    *(uint32_t *)count += word_top(peeked->entry) == WIDE_BUCKETS;
}

static uint32_t count_wide_segments(void)
{
    uint32_t count = 0;
    peek_at_segments(stage_control(), count_if_wide, &count);
    return count;
}

static vershm_status put_filler(void)
{
    must(next_filler < MAX_FILLERS);
    return vershm_put(own_handle(), number_key(next_filler++), vershm_str(""), VERSHM_ANY, NULL);
}

static void fill_pages(void)
{
    for (uint32_t key = FIRST_BALLAST_KEY; do_put(key, HUGE, VERSHM_ABSENT) != VERSHM_FULL; key++)
        continue;
}

struct thinning {
    uint32_t keep;   /* In each segment, if it has no more of the history's keys. */
    uint32_t one_in; /* Of the segments. */
    bool spares_one; /* Chooses busy_key. */
    uint32_t visits;
    uint32_t count;
    uint64_t fillers[MAX_FILLERS];
};

static void choose_fillers(const struct control *control, const struct peeked *peeked,
                           void *context)
{
    struct thinning *thinning = context;
    uint64_t keys[WIDE_BUCKETS * BUCKET_SLOTS];
    uint32_t count = 0;
    uint32_t own_key = KEYS;
    for (uint32_t i = 0; i < peeked->slots; i++) {
        const struct block *block = peek_at_block(control, peeked->segment->slots[i]);
        if (!block)
            continue;
        keys[count] = word_at(block->bytes, 0);
        if (keys[count] >= FIRST_VICTIM_KEY && keys[count] < FIRST_BALLAST_KEY)
            own_key = (uint32_t)keys[count];
        count++;
    }
    uint32_t keep = thinning->visits++ % thinning->one_in ? count : thinning->keep;
    if (thinning->spares_one && busy_key == KEYS && own_key != KEYS && count >= RECORDS_TO_SPLIT) {
        busy_key = own_key;
        keep = RECORDS_TO_SPLIT;
    }
    for (uint32_t i = 0, left = count; i < count && left > keep; i++) {
        if (keys[i] >= KEYS) {
            thinning->fillers[thinning->count++] = keys[i];
            left--;
        }
    }
}

static void thin_out(struct thinning *thinning)
{
    peek_at_segments(stage_control(), choose_fillers, thinning);
    for (uint32_t i = 0; i < thinning->count; i++)
        must_ok(vershm_delete(own_handle(), number_key(thinning->fillers[i]), VERSHM_ANY, NULL));
}

/* Nodes come to take the reserve's page for the index. A split needs two blocks and frees one, so
 * splits leave one free. */
static void split_while_there_is_room(void)
{
    prepare_accounts();
    put_range(FIRST_VICTIM_KEY, 16, value_size);
    must_ok(put_filler());
    fill_pages();
    while (put_filler() == VERSHM_OK)
        continue;
    delete_range(FIRST_BALLAST_KEY, 4);
    while (count_wide_segments() < WIDE_SEGMENTS_PER_PAGE - 1)
        must_ok(put_filler());
}

static void finish_preparing(void)
{
    thin_out(&(struct thinning){RECORDS_TO_STAY_WIDE, 1, .spares_one = true});
    must(busy_key != KEYS);
    fill_pages();
}

static void prepare_one_free_segment(void)
{
    split_while_there_is_room();
    finish_preparing();
}

/* A narrow segment that grows takes the last. */
static void prepare_no_free_segment(void)
{
    split_while_there_is_room();
    thin_out(&(struct thinning){1, .one_in = 8});
    while (count_wide_segments() < WIDE_SEGMENTS_PER_PAGE)
        (void)put_filler();
    finish_preparing();
}

/* Each round uses up a slot. */
static void wear_out_the_segment(void)
{
    for (uint32_t round = 0; round < BUCKET_SLOTS; round++) {
        do_get(busy_key);
        do_delete(busy_key, VERSHM_ANY);
        put(busy_key);
    }
}

SWEEP(full_index, split_that_finds_no_room, .prepare = prepare_one_free_segment, .capped = true,
      .victim = wear_out_the_segment, .rival = wear_out_the_segment, .sights = SAW_NO_SPLIT,
      .focus = true, .sparing = true)
SWEEP(full_index, rebuild_on_a_loan, .prepare = prepare_no_free_segment, .capped = true,
      .victim = wear_out_the_segment, .rival = wear_out_the_segment,
      .sights = SAW_LOAN | SAW_REPAYMENT, .sparing = true, .focus = true)
