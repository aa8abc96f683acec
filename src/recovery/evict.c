#include "recovery/evict.h"

#include "heap/due.h"
#include "recovery/pack.h"
#include "recovery/victim.h"
#include "system/os.h"

enum { HAND_PAGE_SHIFT = 16, MAX_STRIDE_BLOCKS = 32, STRIDES_PER_PAGE = 16 };
enum {
    COST_OF_PAGE = 64,
    COST_OF_BLOCK_STATE = 8,
    DONORS_COMPARED = 64,
    DONORS_PER_TRY = 8,
    PAGES_AHEAD = 8
};
enum { CHOOSY_TRIES = 3, MAX_FRUITLESS_TRIES = 32, MAX_BACKUP_PAUSES = 4, HALF = 2 };

/* The class of a page in which evicting could free a block just now; else CLASS_NONE. */
static uint32_t hunting_class(struct actor *actor, uint32_t page)
{
    bool kept = backup_wants(load_seq(&actor->control->backup), page_start(page));
    return kept ? CLASS_NONE : victim_class_of(actor, page);
}

/* A large record is judged once a round, at its first chunk. */
static bool look_at_block(struct actor *actor, uint64_t offset, struct hunt *hunt)
{
    hunt->budget--;
    if (heat_of(actor, offset) >= HEAT_HOT && victim_is_spared(actor, offset, hunt))
        return false;
    hunt->budget -= COST_OF_BLOCK_STATE;
    struct chunk *chunk = (void *)block_state(actor, offset);
    enum block_kind kind = state_kind(load_seq(&chunk->state));
    bool judged_here = kind == BLOCK_VALUE || (kind == BLOCK_CHUNK && !load_relaxed(&chunk->index));
    uint64_t record = judged_here || hunt->merciless ? victim_record_of(actor, offset) : 0;
    return record && !victim_is_passed(actor, record, hunt) &&
           victim_may_be(actor, value_deadline_at(actor, record)) &&
           victim_remove(actor, record, hunt);
}

static bool look_at_blocks(struct actor *actor, uint32_t page, uint32_t size_class, uint32_t index,
                           uint32_t end, struct hunt *hunt)
{
    for (uint32_t ahead = index; ahead < end; ahead++)
        if (heat_of(actor, block_in_page(page, size_class, ahead)) < HEAT_HOT)
            __builtin_prefetch(block_state(actor, block_in_page(page, size_class, ahead)));
    bool freed = false;
    /* The page needs no guard: whatever its bytes suggest, only the index says what a record is. */
    for (; index < end && page_is_open(actor, page, size_class); index++) {
        freed |= look_at_block(actor, block_in_page(page, size_class, index), hunt);
        client_show_progress_at(actor, index);
        index_tidy(actor);
    }
    return freed;
}

/* Takes the hand past a few blocks of its page, and sets *freed. False: the page is finished. */
static bool advance_in_page(struct actor *actor, uint32_t size_class, uint64_t hand,
                            struct hunt *hunt, bool *freed)
{
    uint32_t page = (uint32_t)(hand >> HAND_PAGE_SHIFT) % MAX_PAGES;
    uint32_t index = (uint16_t)hand;
    uint32_t blocks = class_blocks(size_class);
    if (index >= blocks || hunting_class(actor, page) != size_class)
        return false;
    uint64_t stride = min_u64(blocks / STRIDES_PER_PAGE + 1, MAX_STRIDE_BLOCKS);
    uint32_t end = (uint32_t)min_u64(index + stride, blocks);
    hunt->budget -= COST_OF_BLOCK_STATE;
    if (cas_seq(&actor->control->cursors.hands[size_class], hand, hand - index + end))
        *freed = look_at_blocks(actor, page, size_class, index, end, hunt);
    return true;
}

/* A page that was carved just ahead of the hand has had no round yet. */
static bool is_out_of_turn(struct actor *actor, uint32_t page, uint32_t pages, struct hunt *hunt)
{
    uint32_t size_class = page_class(actor, page);
    uint64_t age = heat_page_age(actor, page);
    hunt->budget -= PAGES_AHEAD;
    for (uint32_t ahead = 0; ahead < PAGES_AHEAD && !hunt->merciless; ahead++)
        if (hunting_class(actor, page = page_after(page, pages)) == size_class &&
            heat_page_age(actor, page) > HALF * age + PAGES_AHEAD)
            return true;
    return false;
}

/* The class's next page after the hand's. Without one, the hand stays where the search ended. */
static uint32_t find_next_page(struct actor *actor, uint32_t size_class, uint64_t hand,
                               struct hunt *hunt)
{
    uint32_t pages = actor_pages(actor);
    uint32_t page = (uint32_t)(hand >> HAND_PAGE_SHIFT) % MAX_PAGES;
    for (uint32_t looks = 0; looks < pages && hunt->budget > 0; looks++, hunt->budget--)
        if (hunting_class(actor, page = page_after(page, pages)) == size_class &&
            !is_out_of_turn(actor, page, pages, hunt))
            return page;
    (void)cas_seq(&actor->control->cursors.hands[size_class], hand,
                  (uint64_t)page << HAND_PAGE_SHIFT | UINT16_MAX);
    return NO_PAGE;
}

static void enter_page(struct actor *actor, uint32_t size_class, uint64_t hand, uint32_t page,
                       struct hunt *hunt)
{
    hunt->budget -= COST_OF_PAGE;
    hunt->rounds += page <= hand >> HAND_PAGE_SHIFT;
    if (cas_seq(&actor->control->cursors.hands[size_class], hand,
                (uint64_t)page << HAND_PAGE_SHIFT))
        heat_turn_page(actor, page);
}

/* Asked before the hand enters a page. True: it has found room elsewhere, and the hand stays. */
typedef bool alternative(struct actor *actor, uint32_t size_class, uint32_t page,
                         struct hunt *hunt);

/* Turns the hand until a block comes free. `instead` may be NULL. */
static bool turn_hand(struct actor *actor, uint32_t size_class, struct hunt *hunt,
                      alternative *instead)
{
    bool freed = false;
    while (!freed && hunt->budget > 0 && hunt->rounds <= (hunt->merciless ? 1 : MAX_HEAT + 1)) {
        uint64_t hand = load_seq(&actor->control->cursors.hands[size_class]);
        if (advance_in_page(actor, size_class, hand, hunt, &freed))
            continue;
        uint32_t page = find_next_page(actor, size_class, hand, hunt);
        if (page == NO_PAGE)
            return false;
        if (instead && instead(actor, size_class, page, hunt))
            return true;
        instead = NULL; /* Once is enough for one try. */
        enter_page(actor, size_class, hand, page, hunt);
    }
    return freed;
}

/* A large record cannot move, so its page is given up only if it is cold. */
static bool may_clear_for_class(struct actor *actor, uint64_t offset, void *context)
{
    struct hunt *hunt = context;
    uint64_t record = victim_record_of(actor, offset);
    if (!record || state_kind(load_seq(block_state(actor, offset))) == BLOCK_VALUE)
        return record;
    return victim_may_be(actor, value_deadline_at(actor, record)) &&
           (hunt->merciless || heat_of(actor, record) < HEAT_HOT);
}

static bool clear_for_class(struct actor *actor, uint64_t offset, uint32_t size_class,
                            void *context)
{
    struct hunt *hunt = context;
    uint64_t record = victim_record_of(actor, offset);
    if (!record)
        return audit_frees(actor, offset, size_class);
    if (state_kind(load_seq(block_state(actor, offset))) != BLOCK_VALUE)
        return victim_remove(actor, record, hunt) || audit_frees(actor, offset, size_class);
    if (!victim_is_spared(actor, record, hunt) &&
        victim_may_be(actor, value_deadline_at(actor, record)) &&
        victim_remove(actor, record, hunt))
        return true;
    /* Each turn frees a block, though perhaps in this page. */
    struct hunt for_room = hunt_begin(actor, hunt->merciless);
    while (!heap_refill_elsewhere(actor, size_class, page_of(offset)) &&
           turn_hand(actor, size_class, &for_room, NULL))
        continue;
    hunt_end(actor, &for_room);
    return pack_move_out(actor, offset, size_class);
}

/* The oldest of the next few pages of other classes. */
static uint32_t find_donor(struct actor *actor, uint32_t size_class, uint32_t *age)
{
    enum { MAX_LOOKS = 16384 };
    shared_u32 *cursor = &actor->control->cursors.donor;
    uint32_t pages = actor_pages(actor);
    uint32_t page = load_relaxed(cursor);
    uint32_t donor = NO_PAGE;
    uint32_t compared = 0;
    for (uint32_t looks = 0; looks < min_u64(pages, MAX_LOOKS) && compared < DONORS_COMPARED;
         looks++) {
        uint32_t other_class = hunting_class(actor, page = page_after(page, pages));
        if (other_class == CLASS_NONE || other_class == size_class)
            continue;
        if (compared++ == 0 || heat_page_age(actor, page) > *age) {
            *age = heat_page_age(actor, page);
            donor = page;
        }
    }
    store_relaxed(cursor, page);
    return donor;
}

static bool is_mostly_heated(struct actor *actor, uint32_t page, uint32_t heat)
{
    uint32_t size_class = hunting_class(actor, page);
    return size_class != CLASS_NONE &&
           victim_count_heated(actor, page, size_class, heat) * HALF > class_blocks(size_class);
}

static bool take_page(struct actor *actor, uint32_t page, struct hunt *hunt)
{
    return pack_page(actor, page, &(struct packer){may_clear_for_class, clear_for_class, hunt});
}

/* What its own hand would do, had its class any need to turn it. */
static void cool_page(struct actor *actor, uint32_t page, struct hunt *hunt)
{
    uint32_t size_class = hunting_class(actor, page);
    for (uint32_t index = 0; size_class != CLASS_NONE && index < class_blocks(size_class);
         index++) {
        uint64_t record = victim_record_of(actor, block_in_page(page, size_class, index));
        if (record)
            (void)victim_is_spared(actor, record, hunt);
    }
}

/* In place of evicting from `own`: free space elsewhere, or a page that is much older. */
static bool find_better_page(struct actor *actor, uint32_t size_class, uint32_t own,
                             struct hunt *hunt)
{
    victim_sample_heat(actor);
    if (pack_sparse_page(actor, HALF) == PACK_EMPTIED)
        return true;
    uint32_t age = 0;
    uint32_t donor = find_donor(actor, size_class, &age);
    if (donor == NO_PAGE || age <= (uint64_t)heat_page_age(actor, own) * 3 / 2 + 2)
        return false;
    heat_turn_page(actor, donor);
    if (!is_mostly_heated(actor, donor, HEAT_WARM))
        return take_page(actor, donor, hunt);
    cool_page(actor, donor, hunt);
    return false;
}

static bool take_any_page(struct actor *actor, uint32_t size_class, struct hunt *hunt)
{
    victim_sample_heat(actor);
    uint32_t first = NO_PAGE;
    for (uint32_t tries = 0; tries < DONORS_PER_TRY; tries++) {
        uint32_t age = 0;
        uint32_t donor = find_donor(actor, size_class, &age);
        if (donor == NO_PAGE || donor == first)
            break;
        first = first == NO_PAGE ? donor : first;
        heat_turn_page(actor, donor);
        if ((hunt->merciless || !is_mostly_heated(actor, donor, HEAT_HOT)) &&
            take_page(actor, donor, hunt))
            return true;
        /* It may hold a block of our own call's. What else it holds may be in a larger class. */
        uint32_t donor_class = hunt->merciless ? hunting_class(actor, donor) : CLASS_NONE;
        if (donor_class != CLASS_NONE)
            (void)look_at_blocks(actor, donor, donor_class, 0, class_blocks(donor_class), hunt);
        /* One page's worth is work enough for a try. */
        if (hunt->evicted)
            break;
    }
    return false;
}

/* While a backup runs, victims come only from the pages that it has copied. So one that stands
 * still while the whole store could have turned over is cancelled. */
static void cancel_stalled_backup(struct actor *actor, uint64_t backup)
{
    struct cursors *cursors = &actor->control->cursors;
    uint32_t turnover = load_relaxed(&cursors->turnover);
    if (load_acquire(&cursors->backup_seen) != backup) {
        store_relaxed(&cursors->backup_seen_at, turnover);
        store_release(&cursors->backup_seen, backup);
    } else if (turnover - load_relaxed(&cursors->backup_seen_at) > actor_pages(actor)) {
        (void)snapshot_cancel(actor, backup);
    }
}

/* With no victim in those pages, it gets one moment to copy some more. */
static void make_backup_yield(struct actor *actor, const struct effort *effort, uint64_t backup)
{
    if (effort->times <= MAX_BACKUP_PAUSES * CHOOSY_TRIES)
        os_pause_ns(NS_PER_MS);
    if (effort->times > MAX_BACKUP_PAUSES * CHOOSY_TRIES ||
        load_seq(&actor->control->backup) == backup)
        (void)snapshot_cancel(actor, backup);
}

bool evict_some(struct actor *actor, struct effort *effort)
{
    uint32_t size_class = effort->size_class;
    uint64_t tries_for_all_pages = (actor_pages(actor) - FIRST_COMMON_PAGE) / DONORS_PER_TRY + 2;
    if (!actor->evicts || (actor->evicts == VERSHM_EVICT_EXPIRING && !due_is_kept(actor)) ||
        effort->fruitless >= min_u64(CHOOSY_TRIES + tries_for_all_pages, MAX_FRUITLESS_TRIES))
        return false;
    uint64_t backup = load_seq(&actor->control->backup);
    if (backup_next_page(backup) != NO_PAGE)
        cancel_stalled_backup(actor, backup);

    struct hunt hunt = hunt_begin(actor, effort->fruitless >= CHOOSY_TRIES);
    bool freed =
        (class_is_for_data(size_class) && turn_hand(actor, size_class, &hunt, find_better_page)) ||
        take_any_page(actor, size_class, &hunt);
    hunt_end(actor, &hunt);
    effort->fruitless += !freed;
    if (effort->fruitless >= CHOOSY_TRIES && backup_next_page(backup) != NO_PAGE) {
        make_backup_yield(actor, effort, backup);
        effort->fruitless = 0;
    }
    return true;
}
