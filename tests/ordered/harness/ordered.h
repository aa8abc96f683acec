/* What the tests of ordered keys share. */
#ifndef TESTS_ORDERED_H
#define TESTS_ORDERED_H

#include "harness/cache.h"
#include "harness/host.h"

#define SHARED VERSHM_PESSIMISTIC_READ
#define EXCLUSIVE VERSHM_PESSIMISTIC_WRITE

/* As short_or_long(), with a quarter of the ordinary count under a sanitizer. */
#define scaled(ordinary, soak) short_or_long(SANITIZED ? (ordinary) / 4 : (ordinary), soak)

/* Stores and transactions */

vershm *ordered_open(void);
/* Closes a clean store_path() and removes it, so that the test can make another. */
void store_discard(vershm *db);
/* A context whose writes do not wait. With these, one thread plays several transactions. */
vershm *rival_of(vershm *db);
vershm_txn *begin(vershm *db);
void txn_put_text(vershm_txn *txn, const char *key, const char *text);
void txn_delete_text(vershm_txn *txn, const char *key);
void delete_text(vershm *db, const char *key);
/* Each word is a key, or "key=value". The default value is empty. */
void put_words(vershm *db, const char *words);

/* Ranges */

#define RANGE(...) (&(vershm_range){.struct_size = sizeof(vershm_range), __VA_ARGS__})
#define UNDER(text) RANGE(.prefix = vershm_str(text))

int compare_keys(vershm_bytes a, vershm_bytes b);
bool is_text(vershm_bytes bytes, const char *text);

/* The records that a scan has visited, as put_words() takes them. */
struct listing {
    char text[256];
};
vershm_record_visitor add_to_listing;
vershm_record_visitor ignore_record;

#define must_list(db, range, words) must_list_at(__FILE__, __LINE__, (db), NULL, (range), (words))
#define txn_must_list(txn, range, words) \
    must_list_at(__FILE__, __LINE__, NULL, (txn), (range), (words))
void must_list_at(const char *file, int line, vershm *db, vershm_txn *txn,
                  const vershm_range *range, const char *words);

/* Counts a range's records, which must come in order. */
uint64_t count_in_order(vershm *db, const vershm_range *range);
vershm_status txn_count_in_order(vershm_txn *txn, const vershm_range *range, uint64_t *count);
/* The store is clean, and a scan in either direction finds as many records as its index has.
 * Returns that number. */
uint64_t must_be_in_order(vershm *db);

/* Serial keys: a prefix and then a number, in as many digits as bring the key to its size */

struct key {
    size_t size;
    unsigned char bytes[VERSHM_MAX_KEY_SIZE];
};
#define key_bytes(key) vershm_mem((key)->bytes, (key)->size)

enum { SERIAL_SIZE = 20 };
vershm_bytes serial_fill(struct key *key, const char *prefix, uint64_t number, size_t size);
#define serial_sized(prefix, number, size) serial_fill(&(struct key){0}, prefix, number, size)
#define serial(prefix, number) serial_sized(prefix, number, SERIAL_SIZE)
uint64_t serial_number(vershm_bytes key);
/* Empty records, from `first` to before `end`. */
void put_serials(vershm *db, const char *prefix, uint64_t first, uint64_t end);

/* Queues */

#define JOBS "job/"
/* Locks the first free job, deletes it and commits. Returns the status of vershm_lock_next(). */
vershm_status take_job(vershm *db, int32_t timeout_ms, uint64_t *number);

#endif
