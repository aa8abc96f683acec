/* Keeping the tree of keys in step with the index, while keys go, come back and change leaves.
 *
 * Models   Two keys and the leaf that holds them. Clients put a key, with or without a lock, and
 *          delete it, and help a leaving tombstone out. An auditor drops tombstones and
 *          placeholders, even guarded ones. A grafter replaces the leaf. So does an adder that
 *          finds it full or sealed, and its key goes into the copy. Having no tree is having an
 *          empty leaf that is sealed. The second strike in a leaf spends its count.
 * Checks   At every step: a key with a value is in the current leaf, a key in that leaf has a slot,
 *          and no key is live twice.
 * Omits    Branches, splits and merges: the root word names the leaf. The reuse of blocks
 *          (replace.pml), so no word recurs. Rebuilds (rebuild.pml). An attempt's claim, which
 *          takes a tombstone's place as a value does (range.pml). A probe is one step, and so is
 *          the search of a leaf, whose cells do not change once they are live.
 * Mirrors  src/index/order.c, src/tree/leaf.c, src/tree/graft.c, src/records/write.c, index_drop()
 *          in src/index/rebuild.c, stage_in_lock() in src/txn/commit.c */
#include "common.pml"

#define CELLS 3
#define LEAVES 4 /* After that the store is full. */

promise values_are_in_the_tree, entries_have_slots, no_key_is_live_twice;

/* A slot's word is its kind, under a serial number that stands for the block. */
#define NONE 0
#define PLACEHOLDER 1
#define VALUE 2
#define TOMBSTONE 3
#define LEAVING 4
#define LOCKED 5
#define kind_of(word) ((word) % 8)
#define marked(word, kind) ((word) / 8 * 8 + (kind))
#define renewed(word, kind) (marked(word, kind) + 8)
#define is_tombstone(word) (kind_of(word) == PLACEHOLDER || kind_of(word) == TOMBSTONE)

/* A leaf's status has a bit for each live cell, and then these. */
#define SEALED bit_of(CELLS)
#define STRIKE bit_of(CELLS + 1)
#define SPENT bit_of(CELLS + 2)

#define leaf_of(word) ((word) % LEAVES)
#define next_root(word, leaf) (((word) / LEAVES + 1) * LEAVES + (leaf))

byte slots[2];
byte root;
byte statuses[LEAVES];
byte taken[LEAVES];  /* The number of cells. */
byte owners[LEAVES]; /* A bit for each cell: its key. */

/* The bits of a key's cells that are live under a status. */
#define cells_of(key, leaf, status) \
    ((status) & (SEALED - 1) & ((key) -> owners[leaf] : ~owners[leaf]))
#define current(key) cells_of(key, leaf_of(root), statuses[leaf_of(root)])
#define found cells_of(key, leaf_of(path), status)
#define shared_status statuses[leaf_of(path)]
#define slot_stands (slots[key] == word)

inline check_key(key) {
    require(values_are_in_the_tree, kind_of(slots[key]) != VALUE || current(key));
    require(entries_have_slots, kind_of(slots[key]) != NONE || !current(key));
    require(no_key_is_live_twice, !(current(key) & (current(key) - 1)))
}

/* Part of every step that changes a slot, a status or the root. */
inline check() {
    check_key(0);
    check_key(1)
}

inline replace_word(next) {
    d_step {
        ok = slot_stands;
        word = (ok -> next : word);
        slots[key] = (ok -> word : slots[key]);
        check()
    }
}

/* The root word never recurs, so a path that holds after the search held during it. */
inline leaf_seek() {
    atomic { path = root; status = shared_status }
}

inline put_in_copy(key, is_new) {
    if
    :: is_new || cells_of(key, leaf_of(path), status) ->
        owners[leaf_of(root)] = owners[leaf_of(root)] | key << taken[leaf_of(root)];
        statuses[leaf_of(root)] = statuses[leaf_of(root)] | bit_of(taken[leaf_of(root)]);
        taken[leaf_of(root)]++
    :: else
    fi
}

/* The copy is private until the root swings, and follows from `status`, so it is made then. */
inline try_graft(adds, new_key) {
    d_step {
#ifdef SEAL_IGNORES_STATUS
        ok = root == path;
#else
        ok = root == path && shared_status == status;
#endif
        shared_status = shared_status | (ok -> SEALED : 0)
    }
    d_step {
        if
        :: ok && root == path ->
            root = next_root(root, leaf_of(root) + 1);
            put_in_copy(0, false);
            put_in_copy(1, false);
            if
            :: adds -> put_in_copy(new_key, true)
            :: else
            fi;
            check()
        :: else
        fi;
        ok = false; path = 0; status = 0
    }
}

inline leaf_take_cell() {
    d_step {
        if
        :: !cell && !(status & SEALED) && taken[leaf_of(path)] < CELLS ->
            cell = bit_of(taken[leaf_of(path)]);
            owners[leaf_of(path)] = owners[leaf_of(path)] | key * cell;
            taken[leaf_of(path)]++
        :: else -> cell = (status & SEALED -> 0 : cell)
        fi
    }
}

#if defined(ADDER_SKIPS_RECHECK)
#define may_add (cell || kind_of(word) == LOCKED || slot_stands)
#elif defined(GRAFT_SKIPS_RECHECK)
#define may_add (!cell || kind_of(word) == LOCKED || slot_stands)
#else
#define may_add (kind_of(word) == LOCKED || slot_stands)
#endif

/* Sets `ok` if the key has entered, and `done` if the store is full. */
inline order_enter() {
    leaf_seek();
    do
    :: atomic { found -> ok = true; break }
    :: atomic { !found -> leaf_take_cell() }
        if
        :: atomic { !may_add -> break }
        :: atomic { may_add && !cell && leaf_of(path) == LEAVES - 1 -> done = true; break }
        :: may_add && !cell && leaf_of(path) < LEAVES - 1 ->
#ifdef GRAFT_REREADS_STATUS
            status = shared_status;
#endif
            try_graft(true, key);
            break
        :: cell && may_add ->
            if
            :: atomic {
                shared_status == status ->
                shared_status = status | cell; check(); ok = true; break
            }
            :: shared_status != status -> status = shared_status
            fi
        fi
    od;
    atomic { path = 0; status = 0; cell = 0 }
}

#ifdef ABSENT_KEY_IS_NOT_STRUCK
#define counts (found && !(status & SEALED))
#else
#define counts !(status & SEALED)
#endif
#ifdef SPENT_COUNT_WRAPS
#define WHEN_SPENT 0
#else
#define WHEN_SPENT SEALED
#endif

inline leaf_strike() {
    d_step {
        ok = shared_status == status;
        if
        :: ok ->
            shared_status = (status & ~found) + (counts -> STRIKE : 0);
            shared_status = (shared_status & SPENT -> shared_status - SPENT | WHEN_SPENT
                                                    : shared_status);
            check()
        :: else
        fi;
        status = (ok -> status & SEALED : 0);
#ifdef SEALED_STRIKE_KEEPS_ROOT
        status = 0;
#endif
        path = (status -> path : 0)
    }
    if
    :: d_step {
        status ->
        ok = root == path;
        root = (ok -> next_root(root, leaf_of(root)) : root);
        path = 0; status = 0
    }
    :: else
    fi
}

#ifdef STRIKER_SKIPS_RECHECK
#define may_strike true
#else
#define may_strike slot_stands
#endif

/* order_leave(), and then drop_slot(). */
inline drop_in_order() {
#ifdef NO_LEAVING_MARK
    ok = true;
#else
    if
    :: kind_of(word) != LEAVING -> replace_word(marked(word, LEAVING))
    :: else -> ok = true
    fi;
#endif
    do
    :: atomic { ok -> ok = false; leaf_seek() }
        if
        :: may_strike -> leaf_strike()
        :: atomic { !may_strike -> path = 0; status = 0; break }
        fi;
        if
        :: atomic { ok -> replace_word(marked(word, NONE)); break }
        :: atomic { !ok -> ok = true }
        fi
    :: else -> break
    od
}

/* A script is a number whose digits are calls, the last digit first. */
#define PUT 1
#define DELETE 2
#define LOCKED_PUT 3
#define AUDIT 4
#define call (script % 10)
#define then(first, rest) ((first) + 10 * (rest))
#define writes (call == PUT || call == LOCKED_PUT)

/* One turn of the loop is one look at the slot. A call that meets a lock gives up. */
proctype client(bit key; int script) {
    byte word, path, status, cell;
    bool ok, done;
    do
    :: atomic { script -> word = slots[key] }
        if
        :: kind_of(word) == LEAVING || (call == AUDIT && is_tombstone(word)) ->
drop:       drop_in_order()
        :: call == DELETE && kind_of(word) == VALUE ->
            replace_word(marked(word, TOMBSTONE));
            if
            :: atomic { ok -> done = true; goto drop }
            :: else
            fi
        :: writes && kind_of(word) == NONE ->
            replace_word(renewed(word, PLACEHOLDER));
            if
            :: atomic { ok -> goto enter }
            :: else
            fi
        :: writes && is_tombstone(word) ->
enter:      if
            :: call == LOCKED_PUT -> replace_word(marked(word, LOCKED))
            :: else -> ok = true
            fi;
            do
            :: atomic { ok -> ok = false }
                order_enter();
                if
                :: atomic { ok -> replace_word(renewed(word, VALUE)); done = ok; break }
                :: atomic { !ok -> ok = kind_of(word) == LOCKED && !done }
                fi
            :: else -> break
            od
        :: else -> done = true
        fi;
        atomic {
            script = (done || call == AUDIT -> script / 10 : script);
            word = 0; ok = false; done = false
        }
    :: else -> break
    od;
    unfinished--
}

proctype grafter() {
    byte path, status;
    bool ok;
    leaf_seek();
    if
    :: leaf_of(path) < LEAVES - 1 -> try_graft(false, 0)
    :: else
    fi;
    atomic { path = 0; status = 0; unfinished-- }
}

inline begin_with_key_0() {
    slots[0] = VALUE;
    statuses[0] = 1;
    taken[0] = 1
}

init {
    atomic {
        if
        /* A removal races with the key's return. */
        :: begin_with_key_0(); start(client(0, DELETE)); start(client(0, PUT)); start(grafter())
        :: begin_with_key_0(); start(client(0, then(DELETE, PUT))); start(client(0, LOCKED_PUT))
        /* An insert loses its placeholder, or finds its work done and undone. */
        :: start(client(0, PUT)); start(client(0, AUDIT)); start(grafter())
        :: start(client(0, PUT)); start(client(0, then(PUT, DELETE)))
        /* The same where the key comes in by a graft: the leaf is full, or there is no tree. */
        :: taken[0] = CELLS; start(client(0, PUT)); start(client(0, AUDIT)); start(grafter())
        :: taken[0] = CELLS - 1; start(client(0, PUT)); start(client(0, then(PUT, DELETE)))
        :: statuses[0] = SEALED; start(client(0, PUT)); start(client(0, AUDIT));
            start(client(1, PUT))
        /* Two strikes bring the count round while an adder stands still. */
        :: start(client(0, PUT)); start(client(0, AUDIT)); slots[1] = PLACEHOLDER;
            start(client(1, AUDIT))
#ifdef SOAK
        :: begin_with_key_0(); start(client(0, then(DELETE, then(PUT, DELETE))));
            start(client(0, PUT)); start(grafter())
        :: begin_with_key_0(); start(client(0, DELETE)); start(client(0, PUT));
            start(client(0, AUDIT)); start(grafter())
        :: begin_with_key_0(); start(client(0, DELETE)); start(client(0, PUT));
            start(client(0, LOCKED_PUT))
        :: begin_with_key_0(); start(client(0, DELETE)); start(client(0, PUT));
            start(client(1, then(PUT, DELETE)))
#endif
        fi
    }
    judge_at_rest()
}
