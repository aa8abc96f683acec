/* The words that lead to expired space: the earliest deadline of each page, and of each region.
 *
 * Models   One region of two pages, with two blocks in the first and one in the second. Clients
 *          put records with deadlines, audit the first page, and put the region's word off. Anybody
 *          may be killed at any step, and is then cleaned up after.
 * Checks   When all is over and a suspect page is audited, no record's deadline is earlier than its
 *          page's word or its region's. A client that halts while it puts the region's word off
 *          hides no record that was there before.
 * Omits    The clock: a page may be audited at any time, and any record may then have expired.
 *          Claims: a staged block is one that is not published yet. Carving (replace.pml). Lowering
 *          a word is one step, as its CAS loop is.
 * Mirrors  src/heap/due.c, judge_blocks() in src/recovery/audit.c, value_write_deadline() in
 *          src/index/value.c, page_recover() in src/heap/page.c */
#include "common.pml"

#define PAGES 2
#define BLOCKS 3
#define CLIENTS 4
#define page_of(block) ((block) / 2)

promise no_deadline_is_hidden, the_halted_hide_little;

#define NEVER 3
mtype = {FREE, PRIVATE, LIVE};

/* What a client may do. */
#define PUT 1
#define EXPIRE 2
#define PUT_OFF 4
#define ANYTHING (PUT | EXPIRE | PUT_OFF)
#define AUDIT 8 /* A suspect page, in which nothing has expired. */

mtype states[BLOCKS] = FREE;
byte deadlines[BLOCKS] = NEVER;
byte page_words[PAGES] = NEVER;
byte region_word = NEVER;
bool suspect; /* The first page. */

mtype = {NOTHING, PAGE, TABLE};
mtype guards[CLIENTS] = NOTHING;

/* Not in the store. */
bool killed[CLIENTS];

#define is_hidden(block) \
    (states[block] == LIVE && \
     (deadlines[block] < page_words[page_of(block)] || deadlines[block] < region_word))
#define earlier(a, b) ((a) < (b) -> (a) : (b))
#define lower(word) word = earlier(word, least)

inline due_note() {
#ifdef REGION_BEFORE_PAGE
    lower(region_word); lower(page_words[0])
#else
    lower(page_words[0]); lower(region_word)
#endif
}

/* In a commit of several, the guard moves on before the record is published. */
inline put(target, deadline) {
    atomic { block = target; least = deadline; guards[me] = PAGE }
    if
    :: atomic { states[block] == FREE -> states[block] = PRIVATE }
#if defined(NOTED_BEFORE_WRITTEN)
        due_note(); deadlines[block] = least; guards[me] = NOTHING; states[block] = LIVE
#elif defined(NOTED_AFTER_COMMIT)
        deadlines[block] = least; guards[me] = NOTHING; states[block] = LIVE; due_note()
#else
        deadlines[block] = least; due_note(); guards[me] = NOTHING; states[block] = LIVE
#endif
    :: else
    fi
}

#ifdef AUDIT_SKIPS_UNPUBLISHED
#define counts (states[block] == LIVE)
#else
#define counts (states[block] != FREE)
#endif

inline judge_blocks() {
    atomic { guards[me] = PAGE; least = NEVER }
    suspect = false;
#ifndef PAGE_FORGETS_LAST
    page_words[0] = NEVER;
#endif
    for (block : 0 .. 1) {
        seen = (counts -> deadlines[block] : NEVER);
        if
        :: atomic { states[block] == LIVE && may != AUDIT -> states[block] = FREE; seen = 0 }
        :: atomic { least = earlier(least, seen); seen = 0 }
        fi
    }
#ifdef PAGE_FORGETS_LAST
    page_words[0] = NEVER;
#endif
#ifdef AUDIT_SKIPS_REGION
    lower(page_words[0])
#else
    due_note()
#endif
}

inline look_at_pages() {
    least = page_words[0];
    least = earlier(least, page_words[1])
}

inline due_mend() {
    look_at_pages();
    lower(region_word)
}

inline put_off_region() {
    seen = region_word;
#ifndef TABLE_UNGUARDED
    guards[me] = TABLE;
#endif
#ifdef REGION_FORGETS_ALL
    least = NEVER;
#else
    look_at_pages();
#endif
    if
    :: atomic {
        seen < least && region_word == seen ->
        region_word = least;
        require(the_halted_hide_little, !is_hidden(2))
    }
#ifndef NO_SECOND_LOOK
        due_mend()
#endif
    :: else
    fi
}

inline guard_clear() {
    atomic { guards[me] = NOTHING; block = 0; seen = 0; least = 0 }
}

/* Recovery runs as the dead client's own last steps, at any later time. */
inline recover() {
    atomic { block = 0; seen = 0; least = 0 }
    if
    :: guards[me] != NOTHING -> due_mend()
    :: else
    fi;
#ifndef RECOVERY_SUSPECTS_NOTHING
    if
    :: guards[me] == PAGE -> suspect = true
    :: else
    fi;
#endif
    guard_clear()
}

proctype client(byte me; byte may; byte calls) {
    byte block, seen, least;
    {
        do
        :: atomic { calls > 0 -> calls-- }
            if
            :: may & PUT -> put(0, 1)
            :: may & PUT -> put(1, 2)
            :: (may & EXPIRE) || (may == AUDIT && suspect) -> judge_blocks()
            :: may & PUT_OFF -> put_off_region()
            :: else
            fi;
            guard_clear()
        :: else -> break
        od
    } unless { atomic { killed[me] -> calls = 0 } recover() };
    unfinished--
}

proctype killer(byte victim) {
    killed[victim] = true
}

init {
    atomic {
        /* A record that has gone left the region's word early. The second page may have another. */
        region_word = 1;
        if
        :: states[2] = LIVE; deadlines[2] = 2; page_words[1] = 2
        :: skip
        fi;
        run killer(0);
#ifdef SOAK
        run killer(1);
        start(client(0, ANYTHING, 1)); start(client(1, ANYTHING, 1)); start(client(2, ANYTHING, 1))
#else
        if
        :: start(client(0, ANYTHING, 1)); start(client(1, ANYTHING, 2))
        :: start(client(0, PUT, 1)); start(client(1, EXPIRE, 1)); start(client(2, PUT_OFF, 1))
        fi
#endif
    }
    judge_at_rest();
    atomic { start(client(3, AUDIT, 1)) }
    unfinished == 0;
    require(no_deadline_is_hidden, !is_hidden(0) && !is_hidden(1) && !is_hidden(2))
}
