/* Replacing one record while its blocks are reused, their tags wrap and their pages are carved.
 *
 * Models   Two writers that add one to a record, a reader, and a carver. A page is one block, and
 *          tags are so narrow that a word recurs within four writes.
 * Checks   No update is lost. A read is one whole value that was current during the call. No block
 *          has two owners. Every call ends, whoever halts.
 * Omits    The index above the slot (rebuild.pml), claims (commit.pml), the return of blocks that
 *          were set aside (audit.pml), large values and pinning. A record is one field, which turns
 *          to garbage when its block is freed, so any read of a reused block counts as torn. A
 *          taker tries the first block that looks free.
 * Mirrors  src/records/write.c, src/records/read.h, src/index/index.h, src/heap/heap.h,
 *          src/heap/heap.c, src/clients/guard.c, src/heap/page.c */
#include "common.pml"

#define TAG_MAX 2
#define BLOCKS 3

promise no_lost_update, no_torn_read, one_owner;

#define NONE BLOCKS
#define GARBAGE 0
#define word_of(block, tag) ((block) * 4 + (tag))
#define block_of(word) ((word) / 4)
#define GUARD_WORD(client) (2 * (client))
#define GUARD_FRESH(client) (2 * (client) + 1)

byte slot = word_of(0, 0);
byte epoch;
byte guards[4] = NONE;
bool taken[BLOCKS] = {1, 0, 0};
bool page_busy[BLOCKS];
byte tags[BLOCKS];
byte versions[BLOCKS] = {1, GARBAGE, GARBAGE};

byte latest = 1; /* Not in the store: the version that the last write gave the record. */

inline begin_view() {
    seen_epoch = epoch;
    word = slot;
    version = versions[block_of(word)]
}

inline view_holds() {
    ok = slot == word;
    d_step { ok = ok && epoch == seen_epoch; seen_epoch = 0 }
}

inline look_at_guards(client, block) {
    held = held || guards[GUARD_WORD(client)] == block;
    held = held || guards[GUARD_FRESH(client)] == block
}

inline wrap_tag() {
#ifndef WRAP_IGNORES_GUARDS
    held = guards[GUARD_WORD(me)] == fresh;
    look_at_guards(1 - me, fresh);
#endif
    if
    :: d_step { held -> held = false; fresh = NONE }
    :: else ->
#ifndef WRAP_KEEPS_EPOCH
        epoch++;
#endif
        tags[fresh] = 0
    fi
}

#define is_offered(block) (!taken[block] && !page_busy[block])

/* Caches and bitmaps are hints, which may be stale by the next step. Leaves `fresh` at NONE if the
 * store is full. */
inline heap_take() {
    do
    :: atomic {
        fresh == NONE ->
        fresh = (is_offered(0) -> 0 : (is_offered(1) -> 1 : (is_offered(2) -> 2 : NONE)))
    }
        if
        :: fresh == NONE -> break
        :: else
        fi;
        guards[GUARD_FRESH(me)] = fresh;
        fresh = (page_busy[fresh] -> NONE : fresh);
        if
        :: d_step { fresh != NONE && !taken[fresh] -> taken[fresh] = true; tags[fresh]++ }
            if
            :: tags[fresh] == TAG_MAX -> wrap_tag()
            :: else
            fi
        :: else -> fresh = NONE
        fi
    :: else -> break
    od
}

inline heap_free(block) {
    d_step {
        require(one_owner, taken[block] && block != block_of(slot));
        taken[block] = false;
        versions[block] = GARBAGE
    }
}

proctype writer(byte me; byte writes) {
    byte seen_epoch, word, version;
    byte fresh = NONE;
    bool ok, held;
    do
    :: writes > 0 ->
        begin_view();
        guards[GUARD_WORD(me)] = block_of(word);
        heap_take();
        if
        :: fresh == NONE -> break
        :: else
        fi;
#ifdef WRITER_SKIPS_RECHECK
        ok = true;
#else
        view_holds();
#endif
        if
        :: d_step {
            ok && slot == word ->
            require(no_lost_update, version == latest);
            latest++;
            versions[fresh] = latest;
            slot = word_of(fresh, tags[fresh]);
            ok = false; version = 0; fresh = NONE; writes--
        }
            heap_free(block_of(word));
            d_step { guards[GUARD_WORD(me)] = NONE; word = 0 }
            guards[GUARD_FRESH(me)] = NONE
        :: d_step { !ok || slot != word -> ok = false; word = 0; version = 0 }
        fi
    :: else -> break
    od;
    unfinished--
}

proctype reader() {
    byte oldest, seen_epoch, word, version;
    bool ok;
    do
    :: oldest = latest;
        begin_view();
#ifdef READER_SKIPS_RECHECK
        ok = true;
#else
        view_holds();
#endif
        d_step {
            require(no_torn_read, !ok || (oldest <= version && version <= latest));
            oldest = 0; word = 0; version = 0
        }
        if
        :: ok -> break
        :: else
        fi
    od;
    unfinished--
}

/* Carving starts a page's tags again. */
proctype carver() {
    bool held;
    page_busy[0] = true;
#ifndef CARVER_IGNORES_GUARDS
    look_at_guards(0, 0);
    look_at_guards(1, 0);
#endif
    if
    :: !held && !taken[0] ->
#ifndef CARVER_KEEPS_EPOCH
        epoch++;
#endif
        d_step { require(one_owner, !taken[0]); tags[0] = 0 }
    :: else
    fi;
    d_step { page_busy[0] = false; held = false; unfinished-- }
}

init {
    atomic {
        if
#ifdef SOAK
        :: start(writer(0, 7)); start(writer(1, 1))
        :: start(writer(0, 2)); start(writer(1, 2))
        :: start(writer(0, 1)); start(writer(1, 1)); start(reader())
        :: start(writer(0, 10)); start(reader()); start(carver())
#else
        :: start(writer(0, 4)); start(writer(1, 1))
        :: start(writer(0, 2)); start(writer(1, 1)); start(carver())
        :: start(writer(0, 5)); start(reader()); start(carver())
#endif
        fi;
    }
    judge_at_rest()
}
