/* Giving an empty page back to the system, and taking it into use again.
 *
 * Models   One page with one block. Writers carve it, filling it first if it is a hole; take the
 *          block, publish it, and unlink and free it. A trimmer punches the page, and a reader
 *          copies the record. Anybody may be killed at any step, and is then cleaned up after.
 *          Filling a hole may fail.
 * Checks   No block in use is punched, however late the punch lands. No hole is carved, nor a block
 *          taken in one. A reader never believes what it finds there. No page stays busy.
 * Omits    The sets of pages and the bitmap: anybody may try the page at any time. The bitmap lies
 *          in the page, and a client that stalls while it offers a block may touch a hole. Other
 *          classes and the wrap of tags (replace.pml): here words recur after a carving.
 * Mirrors  src/heap/hole.c, seize() and page_recover() in src/heap/page.c, heap_take() in
 *          src/heap/heap.h */
#include "common.pml"

#define CLIENTS 3

promise only_empty_pages_are_punched, holes_are_left_alone, no_torn_read;

/* The page's state. */
#define HAS_CLASS 1
#define HOLE 2
#define BUSY 4
#define UNUSED 8
#define busy (BUSY | me << 4)
#define carver_of(state) ((state) >> 4)

byte page = HAS_CLASS;
byte epoch;
byte slot; /* 0, or the block's tag. */
bool guards[CLIENTS];

/* In the page. Zeroes are a free block. */
bool taken;
byte tag, contents;

/* Not in the store. */
bool reserved = true;
bool killed[CLIENTS];

#define touch_page require(holes_are_left_alone, reserved)
#define guard_is_held \
    ((me != 0 && guards[0]) || (me != 1 && guards[1]) || (me != 2 && guards[2]))

#ifdef HOLES_ARE_SEIZED
#define out_of_bounds BUSY
#else
#define out_of_bounds (BUSY | HOLE)
#endif

/* Sets `owned` if the page is now busy in our name, and has no blocks. */
inline seize() {
    seen = page;
    atomic {
        owned = page == seen && !(seen & out_of_bounds);
        page = (owned -> busy | (seen & HAS_CLASS) : page)
    }
    if
    :: owned && (seen & HAS_CLASS) ->
#ifndef GUARDS_IGNORED
        owned = !guard_is_held;
#endif
#ifndef BLOCKS_IGNORED
        owned = owned && !taken;
#endif
        page = (owned -> page : seen)
    :: else
    fi;
    if
    :: owned && seen != UNUSED ->
        page = busy;
#ifdef CLASSLESS_PAGE_KEEPS_EPOCH
        epoch = epoch + (seen & HAS_CLASS)
#else
        epoch++
#endif
    :: else
    fi
}

inline punch() {
    atomic {
        require(only_empty_pages_are_punched, !taken && !slot);
        reserved = false; tag = 0; contents = 0
    }
}

inline trim() {
    seize();
    if
#if defined(OPENED_BEFORE_PUNCH)
    :: owned -> page = HOLE; punch()
#elif defined(PUNCHED_BEFORE_MARK)
    :: owned -> punch(); page = HOLE
#else
    :: owned -> page = busy | HOLE; punch(); page = HOLE
#endif
    :: else
    fi
}

inline fill_hole() {
    if
    :: atomic { page == HOLE -> page = busy | HOLE }
        if
#ifdef HOLE_FORGOTTEN_EARLY
        :: page = busy; reserved = true; page = 0
#else
        :: reserved = true; page = 0
#endif
        :: page = HOLE
        fi
    :: else
    fi
}

inline carve() {
    seize();
    if
    :: atomic { owned -> touch_page; tag = 0; contents = 0 } page = HAS_CLASS
    :: else
    fi
}

inline put() {
    if
    :: page == HAS_CLASS ->
        atomic { touch_page; owned = !taken; taken = true; tag = tag + owned }
        if
        :: owned -> atomic { touch_page; contents = 1 } slot = tag
        :: else
        fi
    :: else
    fi
}

inline unlink_and_free() {
    if
    :: atomic { slot -> slot = 0 } atomic { touch_page; taken = false }
    :: else
    fi
}

/* Recovery runs as the dead client's own last steps, at any later time. */
inline recover() {
    atomic { seen = 0; owned = false }
    if
    :: guards[me] && (page & BUSY) && carver_of(page) == me ->
#ifdef RECOVERY_FORGETS_HOLE
        page = page & HAS_CLASS
#else
        page = page & (HAS_CLASS | HOLE)
#endif
    :: else
    fi;
    guards[me] = false
}

#define TRIM 1
#define USE 2

proctype client(byte me; byte may; byte calls) {
    byte seen;
    bool owned;
    {
        do
        :: atomic { calls > 0 -> calls--; guards[me] = true }
            if
            :: may & TRIM -> trim()
            :: may & USE -> fill_hole(); carve(); owned = false; put()
            :: may & USE -> put()
            :: may & USE -> unlink_and_free()
            fi;
            atomic { guards[me] = false; seen = 0; owned = false }
        :: else -> break
        od
    } unless { atomic { killed[me] -> calls = 0 } recover() };
    unfinished--
}

proctype reader() {
    byte seen_epoch, word, copy;
    seen_epoch = epoch;
    word = slot;
    if
    :: word ->
        copy = contents;
        if
        :: slot == word -> require(no_torn_read, epoch != seen_epoch || copy)
        :: else
        fi
    :: else
    fi;
    atomic { seen_epoch = 0; word = 0; copy = 0; unfinished-- }
}

proctype killer(byte victim) {
    killed[victim] = true
}

init {
    atomic {
        if
        :: taken = true; tag = 1; contents = 1; slot = tag
        :: page = HOLE; reserved = false
        :: page = UNUSED
        fi;
        run killer(0);
        if
#ifdef SOAK
        :: start(client(0, TRIM | USE, 2)); start(client(1, TRIM | USE, 3)); start(reader())
        :: start(client(0, TRIM, 1)); start(client(1, USE, 1)); start(client(2, TRIM | USE, 2))
#else
        :: start(client(0, TRIM, 1)); start(client(1, USE, 3)); start(reader())
        :: start(client(0, USE, 1)); start(client(1, TRIM | USE, 3))
#endif
        fi
    }
    judge_at_rest();
    require(nobody_is_stuck, !(page & BUSY))
}
