/* What the mixer's calls on single records share with its transactions. */
#ifndef TESTS_MIXER_PARTS_H
#define TESTS_MIXER_PARTS_H

#include "mixer.h"

/* Keys are numbered: the hot, the counters, and enough cold ones for the index to split. A
 * counter only ever gets 1 added, so its value serves as its version.
 *
 * The first hot keys are coupons. Only they are deleted with VERSHM_ANY, and only the others are
 * overwritten unseen: on one key, either would excuse the other's faults to the checker. */
enum { COUPONS = 2 };
enum { HOT_KEYS = 7, FIRST_COUNTER = HOT_KEYS, COUNTERS = 2, FIRST_COLD = HOT_KEYS + COUNTERS };
enum { KEYS = 6000, TXN_KEYS = 3, VALUE_CAPACITY = 40000, LOCK_TIMEOUT_MS = 2, SPARE_OPS = 1000 };

static inline int32_t lock_timeout_for(enum mix mix)
{
    return mix == MIX_LOCK_FREE ? VERSHM_NOWAIT : LOCK_TIMEOUT_MS;
}

/* mixer.c */

extern char value[VALUE_CAPACITY];

/* Sleeps until a pending call is due, and returns whether there is one to repeat. */
bool await_repeat(struct mixer *mixer, vershm_status status);
#define repeat_until_done(mixer, status, call) \
    do                                         \
        (status) = (call);                     \
    while (await_repeat(mixer, status))

vershm_bytes key_bytes(uint32_t key);
uint32_t draw(struct mixer *mixer, uint32_t bound);
uint32_t draw_key(struct mixer *mixer);
vershm_bytes draw_value(struct mixer *mixer, const struct op *op);
struct access *log_value(struct op *op, uint32_t key, vershm_bytes seen, uint64_t version);
struct access *log_get(struct op *op, const vershm_read *read, uint32_t key);
uint64_t get_alone(struct mixer *mixer, uint32_t key, enum outcome outcome);
uint64_t successor(uint64_t version);
void end_write(struct mixer *mixer, struct op *op, vershm_status status);
vershm_status plain_put(struct mixer *mixer, uint32_t key, uint64_t expected);
void plain_update(struct mixer *mixer, uint32_t key);
void plain_erase(struct mixer *mixer, uint32_t key);

/* mixer_life.c */

#define BALLAST "b"

vershm *open_for_life(enum mix mix, enum life life);
/* Of a write. It may keep the record's. */
int64_t draw_deadline(struct mixer *mixer, uint32_t key);
/* Both do nothing in a store whose records last. */
void pass_time(struct mixer *mixer);
void step_life(struct mixer *mixer);

/* mixer_txn.c */

void meddle(struct mixer *mixer, uint32_t key);
vershm_status txn_touch(struct mixer *mixer, vershm_txn *txn, struct op *op, uint32_t key);
vershm_status txn_commit(struct mixer *mixer, vershm_txn *txn, struct op *op);
void step_transact(struct mixer *mixer);
void step_refuse(struct mixer *mixer);

#endif
