/* Rebuilding and splitting a segment of the index, with helpers that may be very late.
 *
 * Models   One root entry and two keys, of which the second starts as a tombstone. Clients get,
 *          put, delete, drop tombstones, and rebuild a segment into another or into a node of two.
 *          A retired segment is reused as soon as no guard is on it.
 * Checks   No write is lost and no version recurs. A get is right, hit or miss. No copy lands after
 *          the successor is published. No word looks damaged. Every call ends, whoever halts.
 * Omits    Blocks and the wrap of tags (replace.pml): a word holds its key and version, and an
 *          entry never recurs. Claims, which a rebuild copies like any word. Vacant entries.
 *          Buckets: all keys have one home.
 * Mirrors  src/index/rebuild.c, src/index/index.c, src/index/index.h, src/records/write.c,
 *          heap_retire() in src/heap/heap.c */
#include "common.pml"

#define SLOTS 3
#define SEGMENTS 6
#define CLIENTS 3

promise no_lost_write, no_version_recurs, get_is_right, no_late_copy, index_is_sound;

mtype = {GET, PUT, DELETE, DROP, GROW, SPLIT, ANY, END};

#define EMPTY 0
#define FROZEN 1
#define TOMBSTONE 2
#define DROPPED TOMBSTONE
#define word_of(key, version) ((version) * 16 + (key) * 4)
#define key_of(word) ((word) / 4 % 4) /* 1 or 2; 0 if the word is no record. */
#define version_of(word) ((word) / 16)
#define thawed(word) ((word) & ~FROZEN)
#define exists(word) (key_of(word) && !((word) & TOMBSTONE))

/* Each client has room for one node, whose entries follow the root's. */
#define NODE 128
#define child_entry(node, key) (2 * ((node) - NODE) + (key))
#define segment_of(entry) ((entry) % 8)
#define slot_at(entry, index) slots[segment_of(entry) * SLOTS + (index)]
#define NONE SEGMENTS

byte entries[1 + 2 * CLIENTS] = {8, 0, 0, 0, 0, 0, 0};
byte slots[SEGMENTS * SLOTS];
byte successors[SEGMENTS];
byte floors[SEGMENTS];
byte tags[SEGMENTS] = 1;
bool in_use[SEGMENTS];
byte guard_segment[CLIENTS] = NONE;
byte guard_part[CLIENTS] = NONE;

byte truth[3]; /* Not in the store: the word that each key was last given. */

#define guards(client, segment) (guard_segment[client] == segment || guard_part[client] == segment)
#define offered successors[segment_of(entry)]
#define entry_stands (entries[place] == entry)
#define agrees(word, key) (key_of(word) -> thawed(word) == truth[key] : !exists(truth[key]))

inline segment_create(created) {
    atomic {
        do
        :: in_use[i] || guards(0, i) || guards(1, i) || guards(2, i) -> i++
        :: else -> break
        od;
        in_use[i] = true;
        tags[i]++;
        created = tags[i] * 8 + i;
        successors[i] = 0;
        floors[i] = 0;
        slot_at(i, 0) = EMPTY; slot_at(i, 1) = EMPTY; slot_at(i, 2) = EMPTY;
        i = 0
    }
}

inline raise_floor(segment, least) {
    floors[segment] = (floors[segment] < least -> least : floors[segment])
}

/* Leaves `index` at SLOTS if the key has no slot and there is no empty one. */
inline find() {
    atomic { place = 0; entry = entries[0] }
    if
    :: entry >= NODE -> atomic { place = child_entry(entry, key); entry = entries[place] }
    :: else
    fi;
    do
    :: atomic {
        index < SLOTS ->
        word = slot_at(entry, index);
        if
        :: key_of(word) == key || thawed(word) == EMPTY -> break
        :: else -> index++; word = FROZEN
        fi
    }
    :: else -> break
    od;
    version = (key_of(word) -> version_of(word) : floors[segment_of(entry)])
}

inline offer_successor() {
#ifndef NO_SEALING
    for (index : 0 .. SLOTS - 1) {
        slot_at(entry, index) = (slot_at(entry, index) == EMPTY -> FROZEN : slot_at(entry, index))
    }
#endif
    if
    :: call == SPLIT && place == 0 ->
        successor = NODE + me;
        segment_create(entries[child_entry(successor, 1)]);
        segment_create(entries[child_entry(successor, 2)])
    :: else -> segment_create(successor)
    fi;
    atomic {
        if
        :: !offered -> offered = successor
        :: offered && successor < NODE -> in_use[segment_of(successor)] = false
        :: else ->
            in_use[segment_of(entries[child_entry(successor, 1)])] = false;
            in_use[segment_of(entries[child_entry(successor, 2)])] = false
        fi
    }
}

#ifdef FROZEN_DROP_IS_DAMAGE
#define is_sound(word) (key_of(word) || thawed(word) == EMPTY || word == DROPPED)
#else
#define is_sound(word) (key_of(word) || thawed(word) == EMPTY || thawed(word) == DROPPED)
#endif
#ifdef COPY_BY_STORE
#define may_copy_to(word) true
#else
#define may_copy_to(word) (word == EMPTY)
#endif

/* For the one key of a node's child, or for both. */
inline copy_words() {
    target = (successor < NODE -> successor : entries[child_entry(successor, child)]);
#ifndef TARGET_UNGUARDED
    guard_part[me] = segment_of(target);
#endif
    if
    :: entry_stands ->
#ifndef FLOOR_NOT_COPIED
        version = floors[segment_of(entry)];
        atomic { raise_floor(segment_of(target), version); version = 0 }
#endif
        for (index : 0 .. SLOTS - 1) {
            atomic {
                word = thawed(slot_at(entry, index));
                require(index_is_sound, is_sound(slot_at(entry, index)))
            }
            atomic {
                if
                :: key_of(word) && (successor < NODE || key_of(word) == child) ->
                    if
                    :: may_copy_to(slot_at(target, placed)) ->
                        require(no_late_copy, entry_stands || slot_at(target, placed) == word);
                        slot_at(target, placed) = word
                    :: else
                    fi;
                    placed++
                :: else
                fi;
                word = 0
            }
        }
    :: else
    fi;
    atomic { target = 0; placed = 0 }
}

inline publish_successor() {
    successor = offered;
#ifndef NO_FREEZING
    for (index : 0 .. SLOTS - 1) {
        if
        :: key_of(slot_at(entry, index)) && !(slot_at(entry, index) & FROZEN) ->
            slot_at(entry, index) = slot_at(entry, index) | FROZEN
        :: else
        fi
    }
#endif
    for (child : 1 .. (successor < NODE -> 1 : 2)) {
        copy_words()
    }
    atomic {
        if
        :: entry_stands -> entries[place] = successor; in_use[segment_of(entry)] = false
        :: else
        fi;
        successor = 0; child = 0
    }
}

#define replacement \
    (call == PUT -> word_of(key, version + 1) : (call == DROP -> DROPPED : word | TOMBSTONE))

inline replace_word() {
    atomic {
        if
        :: slot_at(entry, index) == word ->
            require(no_lost_write, entry_stands && agrees(word, key));
            slot_at(entry, index) = replacement;
            done = true;
            if
            :: call == PUT -> require(no_version_recurs, version >= version_of(truth[key]));
                truth[key] = replacement
            :: call == DELETE -> truth[key] = replacement
            :: else
            fi
        :: else
        fi
    }
}

#define is_rebuild (call == GROW || call == SPLIT)
#define has_nothing_to_do \
    ((call == DELETE && !exists(word)) || (call == DROP && !(key_of(word) && (word & TOMBSTONE))))

inline try_call() {
    find();
    guard_segment[me] = (call == GET -> NONE : segment_of(entry));
    /* view_holds(). If the entry stands afterwards, the view was right at the first step. */
    atomic { holds = index == SLOTS || slot_at(entry, index) == word; right = agrees(word, key) }
    atomic {
#ifdef GET_SKIPS_ENTRY
        holds = holds && (call == GET || entry_stands);
#else
        holds = holds && entry_stands;
#endif
        require(get_is_right, !holds || right);
        done = holds && (call == GET || has_nothing_to_do);
        right = false
    }
    if
    :: !holds || done
    :: holds && !done && (is_rebuild || (word & FROZEN)) ->
        atomic { word = 0; version = 0; done = is_rebuild }
        if
        :: !offered -> offer_successor()
        :: else
        fi;
        publish_successor()
    :: else ->
#ifdef SEGMENT_UNGUARDED
        guard_segment[me] = NONE;
#endif
        if
        :: call == DROP -> raise_floor(segment_of(entry), version)
        :: else
        fi;
        replace_word()
    fi
}

inline next_call() {
    call = first; first = second; second = third; third = END;
    key = 2;
    if
    :: call != ANY
    :: call == ANY ->
        if
        :: call = GET
        :: call = PUT
        :: call = DROP
        :: call = GROW
        :: call = SPLIT
#ifdef SOAK
        :: call = DELETE
        :: call = PUT; key = 1
#endif
        fi
    fi
}

/* Makes up to three calls. */
proctype client(byte me; mtype first; mtype second; mtype third) {
    mtype call;
    byte key, place, entry, index, word, version, successor, child, target, placed, i;
    bool holds, right, done;
    do
    :: atomic { first != END -> next_call() }
        do
        :: try_call();
            atomic {
                guard_segment[me] = NONE;
                guard_part[me] = NONE;
                place = 0; entry = 0; index = 0; word = 0; version = 0; holds = false;
                if
                :: done -> done = false; call = 0; key = 0; break
                :: else
                fi
            }
        od
    :: else -> break
    od;
    unfinished--
}

init {
    byte key, place, entry, index, word, version;
    atomic {
        in_use[0] = true;
        truth[1] = word_of(1, 1);
        truth[2] = word_of(2, 1) | TOMBSTONE;
        slots[0] = truth[1];
        slots[1] = truth[2];
        if
#ifdef SOAK
        :: start(client(0, ANY, ANY, END)); start(client(1, ANY, END, END))
        :: start(client(0, GROW, END, END)); start(client(1, PUT, END, END));
            start(client(2, DROP, END, END))
#else
        :: start(client(0, DROP, PUT, END)); start(client(1, ANY, END, END))
        :: start(client(0, DROP, SPLIT, PUT)); start(client(1, PUT, END, END))
        :: start(client(0, GROW, PUT, END)); start(client(1, GET, END, END))
        :: start(client(0, GROW, GROW, GROW)); start(client(1, GROW, END, END))
        :: start(client(0, DROP, GROW, GROW)); start(client(1, PUT, END, END))
#endif
        fi
    }
    judge_at_rest();
    atomic {
        for (key : 1 .. 2) {
            index = 0;
            find();
            require(no_lost_write, agrees(word, key));
            require(no_version_recurs, version >= version_of(truth[key]))
        }
    }
}
