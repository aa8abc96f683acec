/* The file, formats 1 and 2. docs/format.md tells what a crash can leave in each part.
 *
 * The file is a row of 64 KiB pages. The first few are the control region. Each later one is carved
 * into blocks of one size class, except that every 1024th begins the tables of its region. Shared
 * structures hold offsets from the start of the file, never pointers, and all zeroes is the initial
 * state of everything but the header.
 *
 * Format 2 only adds: the header's options, deadlines in records, holes, each region's annex, and
 * the tree of an ordered store. */
#ifndef VERSHM_FORMAT_H
#define VERSHM_FORMAT_H

#include "system/shared.h"

#include <pthread.h>

#define FORMAT_MAGIC "\x89vershm\n"
enum { FIRST_FORMAT = 1, FORMAT_VERSION = 2 };

/* The test build is so narrow that a few writes wrap a tag, rebuild a segment and deepen the trie.
 * The header records the geometry, so neither build opens the other's stores. */
#ifdef VERSHM_TEST_BUILD
enum { TAG_BITS = 2, ROOT_BITS = 1, NODE_BITS = 1, SEGMENT_CLASSES = 2, TREE_CELLS = 5 };
#else
enum { TAG_BITS = 18, ROOT_BITS = 10, NODE_BITS = 6, SEGMENT_CLASSES = 8, TREE_CELLS = 56 };
#endif
enum { GEOMETRY = TAG_BITS << 24 | ROOT_BITS << 16 | NODE_BITS << 8 | SEGMENT_CLASSES };

enum {
    LINE_BYTES = 64,
    PAGE_BYTES = 65536,
    REGION_PAGES = 1024,
    MAX_PAGES = (int)(VERSHM_MAX_STORE_SIZE / PAGE_BYTES),
    MAX_REGIONS = MAX_PAGES / REGION_PAGES,
    CONTROL_PAGES = 21,
    /* The reserve, for what a full store needs to go on. */
    RESERVE_FOR_INDEX = CONTROL_PAGES,
    RESERVE_FOR_LOANS, /* Lent to a rebuild or a merge that will free as much. */
    RESERVE_FOR_CLAIMS,
    FIRST_COMMON_PAGE,
    INITIAL_PAGES = 28, /* More if the first annex takes more than a page. */
};

/* Words
 *
 *     63        56 55     38 37            4 3     0
 *     | fingerprint |   tag   | offset / 16  | flags |    a version word, in an index slot
 *     |   buckets   |   tag   | offset / 16  | kind  |    an entry, in the root or in a node
 */
typedef uint64_t version_word;

enum {
    WORD_EMPTY = 0,     /* A slot that was never used. No slot returns to this. */
    WORD_FROZEN = 1,    /* The slot changes no more. Alone, it seals an empty slot. */
    WORD_TOMBSTONE = 2, /* Deleted; the block keeps the key and its last version. */
    WORD_CLAIM = 4,     /* The offset is that of a struct claim. */
    WORD_LEAVING = 8,   /* A tombstone whose key is on its way out of the tree: see order.h. */
    WORD_FLAGS = 15,
    WORD_DROPPED = WORD_TOMBSTONE, /* All that is left of a dropped tombstone. */
};

enum {
    ENTRY_VACANT = 0, /* No segment. The bits above the kind are the version floor. */
    ENTRY_SEGMENT = 1,
    ENTRY_NODE = 2,
    ENTRY_TO_VACATE = 3, /* Only as a successor: the segment will leave its entry vacant. */
};

enum { TAG_SHIFT = 38, TOP_SHIFT = 56, TAG_MAX = (1 << TAG_BITS) - 1 };
#define WORD_OFFSET_MASK ((UINT64_C(1) << TAG_SHIFT) - 16)
#define VERSION_LIMIT (UINT64_C(1) << 59) /* Versions stay below; a vacant entry holds 60 bits. */

HOT uint64_t word_offset(uint64_t word)
{
    return word & WORD_OFFSET_MASK;
}

HOT uint32_t word_tag(uint64_t word)
{
    return (uint32_t)(word >> TAG_SHIFT) & TAG_MAX;
}

HOT uint32_t word_top(uint64_t word)
{
    return (uint32_t)(word >> TOP_SHIFT);
}

HOT uint64_t word_with_top(uint64_t reference, uint32_t top)
{
    return reference | top * (UINT64_C(1) << TOP_SHIFT);
}

HOT uint32_t entry_kind(uint64_t entry)
{
    return (uint32_t)entry & 15;
}

HOT uint64_t entry_vacant(uint64_t floor)
{
    return floor << 4;
}

HOT uint64_t entry_floor(uint64_t vacant)
{
    return vacant >> 4;
}

/* Blocks
 *
 * Every block begins with its state:  | backup mark, 32 bits | tag, 28 bits | kind, 4 bits |
 */
enum block_kind {
    BLOCK_FREE,
    BLOCK_RAW, /* Taken, with nothing in it that others may follow. */
    BLOCK_VALUE,
    BLOCK_LARGE,
    BLOCK_CHUNK,
    BLOCK_SEGMENT,
    BLOCK_NODE,
    BLOCK_CLAIM_LIST,
    BLOCK_SHARE,
    BLOCK_TREE,
    BLOCK_GRAFT,
};

HOT uint64_t state_make(enum block_kind kind, uint32_t tag, uint32_t mark)
{
    return (uint64_t)mark << 32 | tag << 4 | (uint32_t)kind;
}

HOT enum block_kind state_kind(uint64_t state)
{
    return (enum block_kind)(state & 15);
}

HOT bool state_holds_record(uint64_t state)
{
    return state_kind(state) == BLOCK_VALUE || state_kind(state) == BLOCK_LARGE;
}

HOT uint32_t state_tag(uint64_t state)
{
    return ((uint32_t)state >> 4) & TAG_MAX;
}

HOT uint32_t state_mark(uint64_t state)
{
    return (uint32_t)(state >> 32);
}

/* A record: its key; under SHAPE_EXPIRES, its deadline; then its value or, under SHAPE_LARGE, a
 * chunk table at the next multiple of eight. */
struct block {
    shared_u64 state;
    shared_u64 version;
    shared_u32 shape; /* | value size, 16 bits | flags, 5 bits | key size, 11 bits | */
    unsigned char bytes[];
};

enum {
    BLOCK_HEADER_BYTES = offsetof(struct block, bytes),
    SHAPE_KEY_SIZE = 0x7ff,
    SHAPE_NAME = 0x800, /* The key is an advisory name. */
    SHAPE_KEY = SHAPE_KEY_SIZE | SHAPE_NAME,
    SHAPE_LARGE = 0x1000,
    SHAPE_PLACEHOLDER = 0x2000, /* A tombstone that never was a value. */
    SHAPE_EXPIRES = 0x4000,     /* Format 2. The deadline is 8 bytes of Unix time in ms. */
    SHAPE_SPARE = 0x8000,
    SHAPE_VALUE_SHIFT = 16,
    MAX_INLINE_BYTES = 16320, /* Of a block that holds a record or a chunk. */
};

struct chunk_table {
    shared_u64 value_size;
    shared_u64 chunks[]; /* Offsets. 0 while the value is being built or freed. */
};

struct chunk {
    shared_u64 state;
    shared_u64 parent; /* The offset of the record. */
    shared_u64 index;
    unsigned char bytes[];
};

enum { CHUNK_PAYLOAD_BYTES = MAX_INLINE_BYTES - sizeof(struct chunk) };

/* A leaf of the index, whose slots are version words in buckets of one line; or a node, whose slots
 * are entries. */
struct segment {
    shared_u64 state;
    shared_u64 parent;    /* The offset of the node whose entry this block is for. 0: the root. */
    shared_u64 index;     /* Of that entry. */
    shared_u64 successor; /* The entry that will replace this segment's. Set once. */
    shared_u64 floor;     /* No key without a slot here had a higher version. */
    shared_u64 used;      /* Slots taken, roughly. */
    shared_u64 born; /* The epoch at its making, plus one: an entry recurs only with another. */
    shared_u64 removals_to_look; /* A hint: after so many, see whether it could be smaller. */
    shared_u64 slots[];
};

enum { BUCKET_SLOTS = 8, MAX_BUCKETS = 254, NODE_ENTRIES = 1 << NODE_BITS };
enum { NODE_BYTES = sizeof(struct segment) + NODE_ENTRIES * sizeof(shared_u64) };

enum claim_mode {
    CLAIM_NONE,
    CLAIM_SHARED, /* In a share block. In a claim list it only notes that the client is in one. */
    CLAIM_EXCLUSIVE, /* A lock. */
    CLAIM_ATTEMPT,   /* Of one attempt to commit. */
};

struct claim {
    shared_u64 old;      /* The word before the claim: a value or a tombstone. */
    shared_u64 staged;   /* The word after it, if the owner commits. 0: none. */
    shared_u64 hash;     /* Of the key. */
    shared_u32 owner;    /* | client, 16 bits | enum claim_mode, 16 bits | */
    shared_u32 since_ms; /* When a lock was taken, on the coarse monotonic clock. */
};

enum { CLAIMS_PER_BLOCK = 7 };

struct claim_list {
    shared_u64 state;
    shared_u64 older;  /* The offset of the block before it. */
    shared_u64 txn_id; /* Whose it is: see txn_id_of(). */
    shared_u64 used;
    struct claim claims[CLAIMS_PER_BLOCK];
};

/* A shared lock. It never changes; joining replaces it. */
struct share {
    shared_u64 state;
    shared_u64 count;
    struct claim claim;
    shared_u64 txn_ids[]; /* Each holds the lock for as long as that transaction holds any. */
};

/* The tree of an ordered store
 *
 *     its root word:    | changes, 26 bits | offset / 16, 34 bits | 0, 4 bits |
 *     a leaf's status:  | strikes, 8 bits | a bit for each of cells 55 to 1: it is live | sealed |
 *     a node's shape:   | 0, 8 bits | sorted, 8 | bytes, 16 | prefix, 16 | cells, 8 | level, 8 |
 *     a cell:           | head, 32 bits | hash, 7 | its key's start in the node, 14 | size, 11 |
 *
 * Cell 0 holds the node's lower bound. A leaf (level 0) has its keys in the other cells, and 0 in
 * those that are free. The first `sorted` cells are in order. In a branch the cells hold the
 * children's lower bounds, in order and without a hash, and the children's offsets follow.
 *
 * All keys that cells other than the first can have begin with the same `prefix` bytes. A head is
 * the next four. */
struct tree_node {
    shared_u64 state;
    shared_u64 status;
    shared_u64 shape;
    shared_u64 born; /* With its offset, this tells it from every other node that there has been. */
    shared_u64 cells[];
};

enum { LEAF_SEALED = 1, LEAF_STRIKES_SHIFT = 56, ROOT_CHANGES_SHIFT = TAG_SHIFT };
enum { TREE_MAX_HEIGHT = 20, GRAFT_BLOCKS = 254, GRAFT_MADE = 1 };

/* What one change of the tree's structure has in hand. */
struct graft {
    shared_u64 state;
    shared_u64 count;
    shared_u64 blocks[GRAFT_BLOCKS]; /* Offsets: nodes that it replaces, or with GRAFT_MADE made. */
};

/* Pages */

enum {
    CLASS_NONE = 0,
    FIRST_DATA_CLASS = 1,
    FIRST_SEGMENT_CLASS = 36,
    FIRST_TREE_CLASS = 40, /* The tree shares the larger classes of the index. */
    LAST_TREE_CLASS = 43,
    CLAIM_LIST_CLASS = 44,
    CLASS_COUNT = 45,
};

/* Sets of pages. Each class has one, of the pages with free blocks of that class. */
enum {
    PAGES_PUNCHED = CLASS_NONE, /* Holes. */
    PAGES_EMPTY = CLASS_COUNT,  /* May be carved anew. */
    PAGES_SUSPECT,              /* Due for an audit. */
    PAGES_WITH_TOMBSTONES,      /* Hold a tombstone. */
    PAGE_SETS,
};

/* A page's state:  | carver's client, 16 bits | flags, 8 bits | class, 8 bits |  0: never used. */
enum {
    PAGE_CLASS_MASK = 0xff,
    PAGE_USED = 0x100,
    PAGE_BUSY = 0x200,
    PAGE_HOLE = 0x400, /* Format 2. It has no class, and its space may not be reserved. */
    PAGE_CARVER_SHIFT = 16,
};

struct page {
    shared_u64 free_bits[32]; /* A hint; each block's state is the truth. */
};

/* Lies REGION_TABLE_OFFSET into its region. */
struct region {
    shared_u32 states[REGION_PAGES];
    shared_u32 deletes_to_audit[REGION_PAGES];
    shared_u64 sets[PAGE_SETS][REGION_PAGES / 64];
};

enum { REGION_TABLE_OFFSET = 4096 };

enum { HEAT_GRAIN_BYTES = 32, HEAT_BITS = 2 };
enum { HEAT_WORDS_PER_PAGE = PAGE_BYTES / HEAT_GRAIN_BYTES * HEAT_BITS / 64 };

/* Format 2's hints about a region. It lies ANNEX_OFFSET into the region's first page, or for the
 * first region into FIRST_COMMON_PAGE, and may run on through the next few. */
struct annex {
    shared_u64 region_due; /* See due.h. */
    _Alignas(LINE_BYTES) shared_u64 page_due[REGION_PAGES];
    shared_u32 renewed[REGION_PAGES]; /* See heat.h, also for the next. */
    _Alignas(4096) shared_u64 heat[]; /* Only in a store that evicts. */
};

enum { ANNEX_OFFSET = 32768 };

/* Clients
 *
 * The status of a client's transaction:  | number, 52 bits | patience, 7 bits | flags, 5 bits |
 */
enum {
    STATUS_LOCKS = 3, /* Not 0: its locks are in force. 1 and 2 name the mutex that it holds. */
    STATUS_LOCKS_NO_MUTEX = 3,
    STATUS_COMMITTING = 4,
    STATUS_COMMITTED = 8,
    STATUS_READS = 16, /* The commit rests on reads that it has neither claimed nor locked. */
    STATUS_PATIENCE_SHIFT = 5,
    STATUS_NUMBER_SHIFT = 12,
    STATUS_LOW_BITS = (1 << STATUS_NUMBER_SHIFT) - 1,
};

/* Names one transaction of one client:  | number, 52 bits | client, 12 bits | */
HOT uint64_t txn_id_of(uint32_t client, uint64_t status)
{
    return (status & ~(uint64_t)STATUS_LOW_BITS) | client;
}

HOT uint32_t txn_id_client(uint64_t txn_id)
{
    return (uint32_t)txn_id & STATUS_LOW_BITS;
}

/* What a client has in hand: see guard.h. */
enum guard {
    GUARD_PAGE,    /* A page being carved, audited or hinted at; a mutex being slept on. */
    GUARD_SEGMENT, /* The segment that a CAS is meant for. */
    GUARD_WORD,    /* What that CAS expects. */
    GUARD_OTHER,   /* What a claim will let go of; a placeholder; a successor; a graft. */
    GUARD_PART,    /* A chunk, a child segment, a claim list block or a node of the tree. */
    GUARD_FRESH,   /* The block that the CAS will publish. */
    CALL_GUARDS,
    /* Cleaning up can interrupt a call, so it has guards of its own. It publishes no new value. */
    CLEANUP_GUARDS = GUARD_FRESH,
    CLIENT_GUARDS = CALL_GUARDS + CLEANUP_GUARDS,
};

enum claim_list_name { CLAIMS_OF_LOCKS, CLAIMS_OF_ATTEMPT, CLAIM_LISTS };
enum { CACHE_BLOCKS = 8, CLIENT_MUTEXES = 2, COMMAND_BYTES = 16 };

enum { PID_DEPARTED = 1 << 30 };

/* A slot's owner: see presence.h. With none of these bits, it is the number of a locked byte.
 *
 *     witnessed:  | 0 0 1 | has its witness | serial, 18 bits | PID namespace, 20 | PID, 22 |
 *     borrowed:   | 1 | serial, 9 bits | PID namespace, 32 | PID, 22 |      by release 1.0 alone
 */
#define OWNER_BORROWED (UINT64_C(1) << 63)
#define OWNER_DEAD (UINT64_C(1) << 62)
#define OWNER_WITNESSED (UINT64_C(1) << 61)
#define OWNER_HAS_WITNESS (UINT64_C(1) << 60)

/* While a client waits for a lock, GUARD_OTHER holds no offset but this bit and its age: see
 * ticket.h. */
#define GUARD_IS_AGE (UINT64_C(1) << 63)

union mutex_room {
    pthread_mutex_t mutex;
    shared_u32 words[2];
    uint64_t room[6];
};

enum { WITNESS_MUTEX = 1 }; /* Of a witnessed client, whose transactions have the other. */

struct client {
    _Alignas(LINE_BYTES) shared_u64 guards[CLIENT_GUARDS];
    shared_u64 commits;
    shared_u32 cache_pages[CACHE_BLOCKS]; /* Where the blocks in its cache lie. */

    shared_u64 status;
    shared_u64 claim_lists[CLAIM_LISTS]; /* The offset of each one's newest block. */
    shared_u64 conflicts;
    shared_u64 owner;  /* The identity of its process (see presence.h). 0: the slot is free. */
    shared_u64 thread; /* A random name for its thread, the same under every handle. */
    shared_u64 wanted; /* The hash of the key that it queues for. */
    shared_u64 ticket; /* Its place in that queue: see queue.h. 0: not queued. */

    union mutex_room mutexes[CLIENT_MUTEXES];
    shared_u32 beat_ms; /* When it last showed, or will next, that it is waiting or committing. */
    shared_u32 turn;    /* A futex, changed when the queue has moved. */
    shared_u32 pid;     /* With PID_DEPARTED once its process has begun to exit. */
    shared_u32 pid_namespace;
    char command[COMMAND_BYTES];
};

/* The futex within a robust mutex. The kernel defines its bits: the holder's thread id,
 * FUTEX_WAITERS and FUTEX_OWNER_DIED. */
HOT shared_u32 *mutex_word(struct client *client, uint32_t which)
{
#ifdef __GLIBC__
    _Static_assert(offsetof(pthread_mutex_t, __data.__lock) == 0, "glibc's futex comes first");
    return &client->mutexes[which].words[0];
#else
    return &client->mutexes[which].words[1];
#endif
}

struct client_set {
    shared_u64 bits[VERSHM_MAX_CLIENTS / 64];
};

enum { ROSTER_KEY_BITS = 12 };

/* Hints about the waits of 64 clients, a bit for each in every word: see roster.h. */
struct roster {
    shared_u64 listed;
    shared_u64 parked;
    shared_u64 lapsed;
    shared_u64 elsewhere;
    shared_u64 key_bits[ROSTER_KEY_BITS];
};

/* The control region */

enum { SECRET_BYTES = 192, PLATFORM_BYTES = 48, WATCH_WORDS = 256, SAMPLES = 64 };
enum { LOOKOUT_WORDS = 256 };

/* Written before the file has a name, and never again. */
struct header {
    char magic[8];
    uint32_t format; /* Little-endian on every platform. */
    uint32_t geometry;
    char platform[PLATFORM_BYTES]; /* Architecture and libc, in words. */
    uint64_t store_id;
    uint64_t max_pages;
    unsigned char secret[SECRET_BYTES];
    uint64_t checksum; /* XXH3 of the above, with the options for its seed. */
    uint64_t options;  /* Format 2. Some of STORE_OPTIONS. */
};

enum { EVICTION_OPTIONS = VERSHM_EVICT | VERSHM_EVICT_EXPIRING };
enum { STORE_OPTIONS = EVICTION_OPTIONS | VERSHM_ORDERED };

/* The in-use mark:  | times set, 62 bits | flags, 2 bits | */
enum { USE_MARKED = 1, USE_SYNCED = 2, USE_STEP = 4 };
enum { FILE_ID_SOUND = 1 }; /* Cleared when a sync has failed. */

struct sample {
    shared_u64 hash;
    shared_u64 count;
    shared_u64 seen_ms;
};

struct totals {
    shared_u64 lock_waits;
    shared_u64 timeouts;
    shared_u64 deadlocks;
    shared_u64 recoveries;
};

/* Where the searches for room go on. All are hints. */
struct cursors {
    shared_u32 turnover;  /* See heat.h. */
    shared_u32 hot_bytes; /* Running estimates, for the average page. */
    shared_u32 warm_bytes;
    shared_u32 untidy;     /* Another round of tidying the index would find something. */
    shared_u64 tidy;       /* The hash of the next segment to tidy. 0: no round is under way. */
    shared_u32 due;        /* The next page to look at for expired records. */
    shared_u32 caches;     /* The next client whose cache is to be offered. */
    shared_u32 donor;      /* The next page to look at for another class. */
    shared_u32 pack_class; /* The next class to look at for a sparse page. */
    shared_u32 pack[CLAIM_LIST_CLASS];     /* In each class, the next page to look at for one. */
    shared_u64 hands[FIRST_SEGMENT_CLASS]; /* See evict.h:  | page | block, 16 bits | */
    shared_u64 backup_seen;                /* The backup word, and the turnover when it moved. */
    shared_u32 backup_seen_at;
};

struct control {
    struct header header;

    /* Every call reads this line, and few write it. */
    _Alignas(2 * LINE_BYTES) shared_u64 epoch; /* Counts tag wraps and carvings of used pages. */
    shared_u64 backup;                         /* See snapshot.h. */
    shared_u64 client_limit;                   /* No slot from here on was ever taken. */
    shared_u64 pages;                          /* The file has at least this many. */
    /* Release 1.0 neither reads nor keeps these three. */
    shared_u64 cramped;       /* A hint: the file cannot grow. */
    shared_u64 replacing;     /* Not 0: a conversion has begun. See replace.h. */
    shared_u64 has_deadlines; /* Some record has had one. */

    _Alignas(2 * LINE_BYTES) shared_u64 use;
    shared_u64 boot_id; /* Hashed. These two say where the in-use mark was set. */
    shared_u64 file_id;
    shared_u64 identities;   /* Handed out so far. */
    shared_u64 frontier;     /* No page below it is still unused. */
    shared_u64 reap_cursor;  /* Where the next search for dead clients starts. */
    shared_u64 audit_cursor; /* Where the next search for suspect pages starts. */
    shared_u64 audits;       /* Begun so far. */
    shared_u64 drops;        /* Tombstones that audits have dropped. Release 1.0 resets it. */
    struct totals totals;

    _Alignas(2 * LINE_BYTES) struct client_set queued; /* Clients that wait for a lock. */
    struct client_set pinning;                         /* Readers that hold a value still. */
    shared_u32 watches[WATCH_WORDS];                   /* See watch.h. */

    _Alignas(REGION_TABLE_OFFSET) struct region first_region;
    shared_u64 regions_in_set[PAGE_SETS][MAX_REGIONS / 64];
    struct sample samples[SAMPLES];
    shared_u64 root[1 << ROOT_BITS];
#ifdef VERSHM_TEST_BUILD
    shared_u64 rest_of_root[1024 - (1 << ROOT_BITS)];
#endif

    /* Hints, which release 1.0 neither reads nor keeps. Any contents are sound. */
    _Alignas(2 * LINE_BYTES) struct roster rosters[VERSHM_MAX_CLIENTS / 64];
    shared_u64 lines[(1 << ROSTER_KEY_BITS) / 64];   /* A bit for each value of those key bits. */
    shared_u64 listed_waits;                         /* Of totals.lock_waits. */
    _Alignas(2 * LINE_BYTES) shared_u64 watch_polls; /* See watch.h. */

    _Alignas(2 * LINE_BYTES) struct cursors cursors;
    _Alignas(2 * LINE_BYTES) shared_u64 expirations;
    shared_u64 evictions;

    /* Only in an ordered store. */
    _Alignas(2 * LINE_BYTES) shared_u64 tree_root;
    shared_u64 tree_wraps;                             /* Of the count in that word. */
    _Alignas(2 * LINE_BYTES) shared_u64 lookout_sizes; /* See lookout.h, also for the next. */
    _Alignas(2 * LINE_BYTES) shared_u32 lookouts[LOOKOUT_WORDS];

    unsigned char spare[PAGE_BYTES - 63744];
    struct client clients[VERSHM_MAX_CLIENTS];
};

/* No client slot from here on is in use. A client raises it before it does anything else. */
HOT uint32_t slots_ever_taken(struct control *control)
{
    return (uint32_t)min_u64(load_seq(&control->client_limit), VERSHM_MAX_CLIENTS);
}

_Static_assert(offsetof(struct header, options) == 280, "format 1");
_Static_assert(offsetof(struct control, epoch) == 384, "format 1");
_Static_assert(offsetof(struct control, use) == 512, "format 1");
_Static_assert(offsetof(struct control, cursors) == 61696, "format 2");
_Static_assert(offsetof(struct control, tree_root) == 62464, "format 2");
_Static_assert(sizeof(struct tree_node) == 32 && sizeof(struct graft) == 2048, "format 2");
_Static_assert(sizeof(struct annex) == 16384, "format 2");
_Static_assert(BLOCK_HEADER_BYTES == 20 && sizeof(struct chunk) == 24, "format 1");
_Static_assert(sizeof(struct segment) == LINE_BYTES, "buckets are whole lines");
_Static_assert(sizeof(struct claim) == 32 && sizeof(struct claim_list) == 256, "format 1");
_Static_assert(offsetof(struct share, claim) == 16, "a word can refer to it");
_Static_assert(sizeof(struct page) == 256 && sizeof(struct region) == 14336, "format 1");
_Static_assert(sizeof(struct client) == 320, "format 1");
_Static_assert(STATUS_LOW_BITS + 1 == VERSHM_MAX_CLIENTS, "a transaction id holds any client");
_Static_assert(offsetof(struct control, first_region) == REGION_TABLE_OFFSET, "format 1");
_Static_assert(offsetof(struct control, rosters) == 52736, "format 1");
_Static_assert(offsetof(struct control, clients) == PAGE_BYTES, "format 1");
_Static_assert(sizeof(struct control) == (size_t)CONTROL_PAGES * PAGE_BYTES, "format 1");

#endif
