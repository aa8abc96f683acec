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

/* Each kind of write on the keys in dispute. */
void contend(void);

/* That, and enough more to wrap their tags and split their segments. */
void churn(void);

#endif
