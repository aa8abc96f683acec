#include "harness/sight.h"

enum { BACKUP_NEXT_PAGE = 0xffffff }; /* See src/index/snapshot.h. */

static void glance_below(const struct control *control, uint64_t entry, struct glance *glance)
{
    const struct segment *segment = (const void *)((const char *)control + word_offset(entry));
    glance->nodes += entry_kind(entry) == ENTRY_NODE;
    for (uint32_t i = 0; entry_kind(entry) == ENTRY_NODE && i < NODE_ENTRIES; i++)
        glance_below(control, segment->slots[i], glance);
    for (uint32_t i = 0; entry_kind(entry) == ENTRY_SEGMENT && i < word_top(entry) * BUCKET_SLOTS;
         i++)
        glance->dropped_slots += segment->slots[i] == WORD_DROPPED;
}

struct glance glance_at(const struct control *control)
{
    struct glance glance = {.epoch = control->epoch,
                            .pages = control->pages,
                            .audits = control->audits,
                            .drops = control->drops,
                            .recoveries = control->totals.recoveries,
                            .lock_waits = control->totals.lock_waits,
                            .deadlocks = control->totals.deadlocks};
    for (size_t i = 0; i < COUNT_OF(glance.root); i++)
        glance_below(control, glance.root[i] = control->root[i], &glance);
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

uint32_t sights_since(const struct control *control, struct glance *glance)
{
    struct glance before = *glance;
    struct glance now = *glance = glance_at(control);
    uint32_t sights = sights_now(control);
    for (size_t i = 0; i < COUNT_OF(now.root); i++)
        sights |=
            sight_if(entry_kind(before.root[i]) == ENTRY_SEGMENT && now.root[i] != before.root[i],
                     sight_of_successor(now.root[i]));
    for (size_t page = 0; page < COUNT_OF(now.classes); page++)
        sights |= sight_if(before.classes[page] && now.classes[page] != before.classes[page],
                           SAW_RECARVE);
    bool carving = sights & (SAW_CARVING | SAW_RESERVE);
    return sights | sight_if(now.epoch > before.epoch && !carving, SAW_WRAP) |
           sight_if(now.nodes > before.nodes, SAW_SPLIT) |
           sight_if(now.pages > before.pages, SAW_GROWTH) |
           sight_if(now.audits > before.audits, SAW_AUDIT) |
           sight_if(now.drops > before.drops, SAW_DROP) |
           sight_if(now.dropped_slots > before.dropped_slots && !is_auditing(control), SAW_BURIAL) |
           sight_if(now.recoveries > before.recoveries, SAW_RECOVERY) |
           sight_if(now.lock_waits > before.lock_waits, SAW_QUEUE) |
           sight_if(now.deadlocks > before.deadlocks, SAW_DEADLOCK);
}
