#include "harness/sight.h"

#include "harness/peek.h"

enum { BACKUP_NEXT_PAGE = 0xffffff }; /* See src/index/snapshot.h. */

static uint32_t page_at(uint64_t word)
{
    return (uint32_t)(word_offset(word) / PAGE_BYTES);
}

static void glance_at_segment(const struct control *control, const struct peeked *peeked,
                              void *context)
{
    struct glance *glance = context;
    glance->segments++;
    glance->slots += peeked->slots;
    glance->lent_segments += page_at(peeked->entry) == RESERVE_FOR_LOANS;
    for (uint32_t i = 0; i < peeked->slots; i++) {
        version_word word = peeked->segment->slots[i];
        const struct block *block = peek_at_block(control, word);
        glance->dropped_slots += word == WORD_DROPPED;
        if (block && (block->shape & SHAPE_EXPIRES))
            glance->dated_records++;
        else if (block && !(word & WORD_TOMBSTONE) && word_at(block->bytes, 0) < KEYS)
            glance->undated[word_at(block->bytes, 0)] =
                (struct whereabouts){(uint32_t)block->version, page_at(word)};
    }
}

static bool is_node(const struct control *control, uint64_t offset)
{
    const struct block *block = offset & GUARD_IS_AGE ? NULL : peek_at_block(control, offset);
    return block && state_kind(block->state) == BLOCK_NODE;
}

static uint64_t find_new_node(const struct control *control)
{
    for (uint32_t id = 0; id < MAX_PUPPETS; id++)
        if (is_node(control, control->clients[id].guards[GUARD_OTHER]))
            return control->clients[id].guards[GUARD_OTHER];
    return 0;
}

static const struct annex *first_annex(const struct control *control)
{
    return (const void *)((const char *)control + (size_t)FIRST_COMMON_PAGE * PAGE_BYTES +
                          ANNEX_OFFSET);
}

struct glance glance_at(const struct control *control)
{
    struct glance glance = {.epoch = control->epoch,
                            .tree_root = control->tree_root,
                            .pages = control->pages,
                            .audits = control->audits,
                            .drops = control->drops,
                            .recoveries = control->totals.recoveries,
                            .lock_waits = control->totals.lock_waits,
                            .deadlocks = control->totals.deadlocks,
                            .new_node = find_new_node(control),
                            .region_due = first_annex(control)->region_due,
                            .expirations = control->expirations,
                            .evictions = control->evictions};
    glance.nodes = peek_at_segments(control, glance_at_segment, &glance);
    for (uint32_t page = FIRST_COMMON_PAGE; page < control->pages; page++)
        glance.holes += (control->first_region.states[page] & PAGE_HOLE) != 0;
    for (size_t i = 0; i < COUNT_OF(glance.root); i++)
        glance.root[i] = control->root[i];
    for (size_t page = 0; page < COUNT_OF(glance.classes); page++)
        glance.classes[page] = control->first_region.states[page] & PAGE_CLASS_MASK;
    return glance;
}

static uint32_t sight_if(bool seen, enum sight sight)
{
    return seen ? sight : 0;
}

uint32_t sights_now(const struct control *control)
{
    uint32_t sights = sight_if(control->pinning.bits[0], SAW_PIN) |
                      sight_if(control->backup & BACKUP_NEXT_PAGE, SAW_BACKUP) |
                      sight_if((control->backup & BACKUP_NEXT_PAGE) == CONTROL_PAGES, SAW_CUT);
    for (uint32_t page = CONTROL_PAGES; page < control->pages; page++)
        sights |= sight_if(control->first_region.states[page] & PAGE_BUSY,
                           page < FIRST_COMMON_PAGE ? SAW_RESERVE : SAW_CARVING);
    for (uint32_t id = 0; id < MAX_PUPPETS; id++) {
        uint64_t status = control->clients[id].status;
        sights |= sight_if(status & STATUS_LOCKS, SAW_LOCKS) |
                  sight_if(status & STATUS_COMMITTING, SAW_COMMITTING) |
                  sight_if(status & STATUS_COMMITTED, SAW_COMMITTED);
    }
    return sights;
}

static bool is_auditing(const struct control *control)
{
    for (uint32_t id = 0; id < MAX_PUPPETS; id++)
        if (control->clients[id].guards[CALL_GUARDS + GUARD_PAGE])
            return true;
    return false;
}

static enum sight sight_of_successor(uint64_t entry)
{
    return entry_kind(entry) == ENTRY_NODE      ? SAW_SPLIT
           : entry_kind(entry) == ENTRY_SEGMENT ? SAW_REBUILD
                                                : SAW_VACATE;
}

static uint32_t sights_in_index(const struct control *control, const struct glance *before,
                                const struct glance *now)
{
    uint32_t sights = 0;
    for (size_t i = 0; i < COUNT_OF(now->root); i++)
        sights |= sight_if(entry_kind(before->root[i]) == ENTRY_SEGMENT &&
                               now->root[i] != before->root[i],
                           sight_of_successor(now->root[i]));
    for (uint32_t key = 0; key < KEYS; key++)
        sights |= sight_if(now->undated[key].version == before->undated[key].version &&
                               now->undated[key].page != before->undated[key].page,
                           SAW_MOVE);
    return sights | sight_if(now->nodes > before->nodes, SAW_SPLIT) |
           sight_if(before->new_node && !is_node(control, before->new_node), SAW_NO_SPLIT) |
           sight_if(now->segments == before->segments && now->slots < before->slots, SAW_SHRINK) |
           sight_if(now->lent_segments > before->lent_segments, SAW_LOAN) |
           sight_if(now->lent_segments < before->lent_segments, SAW_REPAYMENT) |
           sight_if(now->dropped_slots > before->dropped_slots && !is_auditing(control),
                    SAW_BURIAL);
}

uint32_t sights_since(const struct control *control, struct glance *glance)
{
    struct glance before = *glance;
    struct glance now = *glance = glance_at(control);
    uint32_t sights = sights_now(control) | sights_in_index(control, &before, &now);
    for (size_t page = 0; page < COUNT_OF(now.classes); page++)
        sights |= sight_if(before.classes[page] && now.classes[page] != before.classes[page],
                           SAW_RECARVE);
    bool carving = sights & (SAW_CARVING | SAW_RESERVE);
    return sights | sight_if(now.epoch > before.epoch && !carving, SAW_WRAP) |
           sight_if(now.tree_root != before.tree_root, SAW_GRAFT) |
           sight_if(now.pages > before.pages, SAW_GROWTH) |
           sight_if(now.audits > before.audits, SAW_AUDIT) |
           sight_if(now.drops > before.drops, SAW_DROP) |
           sight_if(now.expirations > before.expirations, SAW_EXPIRY) |
           sight_if(now.region_due < before.region_due, SAW_PUT_OFF) |
           sight_if(now.evictions > before.evictions, SAW_EVICTION) |
           sight_if(now.holes > before.holes, SAW_PUNCH) |
           sight_if(now.holes < before.holes, SAW_FILL) |
           sight_if(now.recoveries > before.recoveries, SAW_RECOVERY) |
           sight_if(now.lock_waits > before.lock_waits, SAW_QUEUE) |
           sight_if(now.deadlocks > before.deadlocks, SAW_DEADLOCK);
}
