/* Programs that several tests use. The keys in dispute are the lowest. */
#ifndef STEPS_PROGRAMS_H
#define STEPS_PROGRAMS_H

#include "harness/stage.h"

enum {
    ALICE,
    BOB,
    CAROL,
    MISSING, /* In a prepared store. */
    FIRST_RIVAL_KEY = 16,
    FIRST_VICTIM_KEY = 48,
    FIRST_BALLAST_KEY = 80,
};

/* The size of the values that these programs write, unless they say otherwise. */
extern size_t value_size;

void put(uint32_t key);
void put_range(uint32_t first, uint32_t count, size_t size);
void delete_range(uint32_t first, uint32_t count);

/* Reads both and writes both. In a serial history, that is books which balance. */
void transfer(uint32_t from, uint32_t to);
void transfer_under_locks(uint32_t from, uint32_t to);

/* All five begin with ALICE. The update and the delete expect her as she was prepared. */
void get_alice(void);
void update(void);
void delete_alice(void);
void put_large(void);
void transfer_to_bob(void);

void put_missing(void);
void wait_for_alice(void);

/* They yield between reading both and writing. */
void read_one_write_other(uint32_t read, uint32_t written);
void read_alice_write_bob(void);

/* Each reads the record under its lock. The second then yields. */
void begin_with_lock(uint32_t key, vershm_lock_mode mode);
void share_alice(void);
void share_then_write(void);

void transfer_to_bob_under_locks(void);
void contend_for_locks(void);

/* They yield between their two locks. The last yields twice: as a partner, it begins before the
 * victim and asks after it. */
void hold_alice_take_bob(void);
void hold_bob_take_alice(void);
void hold_alice_take_bob_late(void);

void back_up(void);
void commit_reads(void);

/* For a partner. */
void yield_then_update(void);

/* A cue for a deleter that has made its tombstone, and has yet to drop it. */
bool is_about_to_bury(const struct step *next);

/* Writes ALICE, BOB and CAROL. The second makes value_size BIG. */
void prepare_accounts(void);
void prepare_big_accounts(void);

/* Big accounts, and then ballast until a capped store has room for no more of that size. */
void prepare_full_store(void);

/* The accounts, with ALICE expiring at the next tick. */
void prepare_lease(void);

/* Huge accounts and ballast, in all pages of a store that evicts, which has yet to. Every other
 * record has a distant deadline, beginning with ALICE. */
enum { CACHED_RECORDS = 24, DISTANT = 50 };
void prepare_cache(void);

/* Big accounts and ballast, in two pages that would fit in one. The accounts are in the
 * later page. */
void prepare_sparse_pages(void);

/* The accounts, and so many of the victim's keys that the segments will shrink without them. */
enum { PASSING_KEYS = 12 };
void prepare_grown_segments(void);

/* Each kind of write on the keys in dispute. */
void contend(void);

/* That, and enough more to wrap their tags and split their segments. */
void churn(void);

#endif
