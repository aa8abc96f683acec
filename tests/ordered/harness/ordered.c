#include "harness/ordered.h"

#include <stdio.h>
#include <unistd.h>

vershm *ordered_open(void)
{
    return store_open_with(VERSHM_ORDERED, 0);
}

void store_discard(vershm *db)
{
    store_finish(db);
    must_eq(unlink(store_path()), 0);
}

vershm *rival_of(vershm *db)
{
    vershm *context;
    must_ok(vershm_context_open(db, 0, VERSHM_NOWAIT, &context));
    return context;
}

vershm_txn *begin(vershm *db)
{
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    return txn;
}

void txn_put_text(vershm_txn *txn, const char *key, const char *text)
{
    must_ok(vershm_txn_put(txn, vershm_str(key), vershm_str(text), VERSHM_ANY));
}

void txn_delete_text(vershm_txn *txn, const char *key)
{
    must_ok(vershm_txn_delete(txn, vershm_str(key), VERSHM_ANY));
}

void delete_text(vershm *db, const char *key)
{
    must_ok(vershm_delete(db, vershm_str(key), VERSHM_ANY, NULL));
}

void put_words(vershm *db, const char *words)
{
    for (const char *at = words; *at; at += strspn(at, " ")) {
        vershm_bytes key = vershm_mem(at, strcspn(at, "= "));
        at += key.size + (at[key.size] == '=');
        vershm_bytes value = vershm_mem(at, strcspn(at, " "));
        at += value.size;
        must_ok(vershm_put(db, key, value, VERSHM_ANY, NULL));
    }
}

int compare_keys(vershm_bytes a, vershm_bytes b)
{
    int order = memcmp(a.data, b.data, a.size < b.size ? a.size : b.size);
    return order ? order : (a.size > b.size) - (a.size < b.size);
}

bool is_text(vershm_bytes bytes, const char *text)
{
    return compare_keys(bytes, vershm_str(text)) == 0;
}

vershm_status add_to_listing(const vershm_record *record, void *listing)
{
    char *text = ((struct listing *)listing)->text;
    size_t used = strlen(text);
    bool valued = record->value.data && record->value.size;
    snprintf(text + used, sizeof(struct listing) - used, "%s%.*s%s%.*s", used ? " " : "",
             (int)record->key.size, (const char *)record->key.data, valued ? "=" : "",
             (int)record->value.size, valued ? (const char *)record->value.data : "");
    return VERSHM_OK;
}

vershm_status ignore_record(const vershm_record *record, void *context)
{
    (void)record, (void)context;
    return VERSHM_OK;
}

void must_list_at(const char *file, int line, vershm *db, vershm_txn *txn,
                  const vershm_range *range, const char *words)
{
    struct listing seen = {""};
    must_give_at(file, line, "the scan",
                 txn ? vershm_txn_scan_range(txn, range, add_to_listing, &seen)
                     : vershm_scan_range(db, range, add_to_listing, &seen),
                 VERSHM_OK);
    if (strcmp(seen.text, words) != 0)
        fail_at(file, line, "the scan gave \"%s\", not \"%s\"", seen.text, words);
}

struct tally {
    bool reverse;
    uint64_t count;
    struct key last;
};

static vershm_status count_record(const vershm_record *record, void *context)
{
    struct tally *tally = context;
    int order = compare_keys(key_bytes(&tally->last), record->key);
    must(tally->count++ == 0 || (tally->reverse ? order > 0 : order < 0));
    memcpy(tally->last.bytes, record->key.data, tally->last.size = record->key.size);
    return VERSHM_OK;
}

uint64_t count_in_order(vershm *db, const vershm_range *range)
{
    struct tally tally = {.reverse = range && (range->flags & VERSHM_REVERSE)};
    must_ok(vershm_scan_range(db, range, count_record, &tally));
    return tally.count;
}

vershm_status txn_count_in_order(vershm_txn *txn, const vershm_range *range, uint64_t *count)
{
    struct tally tally = {.reverse = range && (range->flags & VERSHM_REVERSE)};
    vershm_status status = vershm_txn_scan_range(txn, range, count_record, &tally);
    *count = tally.count;
    return status;
}

uint64_t must_be_in_order(vershm *db)
{
    uint64_t records = store_stats(db).records;
    must_be_clean(db);
    must_eq(count_in_order(db, NULL), records);
    must_eq(count_in_order(db, RANGE(.flags = VERSHM_REVERSE | VERSHM_KEYS_ONLY)), records);
    return records;
}

vershm_bytes serial_fill(struct key *key, const char *prefix, uint64_t number, size_t size)
{
    vershm_bytes head = vershm_str(prefix);
    memset(key->bytes, '0', key->size = size);
    memcpy(key->bytes, head.data, head.size);
    for (; number; number /= 10) {
        must(size > head.size);
        key->bytes[--size] = (unsigned char)('0' + number % 10);
    }
    return key_bytes(key);
}

uint64_t serial_number(vershm_bytes key)
{
    enum { MOST_DIGITS = 12 };
    const char *text = key.data;
    uint64_t number = 0;
    must_ge(key.size, MOST_DIGITS);
    for (size_t at = key.size - MOST_DIGITS; at < key.size; at++)
        number = number * 10 + (uint64_t)(text[at] - '0');
    return number;
}

void put_serials(vershm *db, const char *prefix, uint64_t first, uint64_t end)
{
    struct key key;
    for (uint64_t n = first; n < end; n++)
        must_ok(vershm_put(db, serial_fill(&key, prefix, n, SERIAL_SIZE), vershm_str(""),
                           VERSHM_ANY, NULL));
}

vershm_status take_job(vershm *db, int32_t timeout_ms, uint64_t *number)
{
    struct key key;
    vershm_txn *txn = begin(db);
    vershm_status status =
        vershm_lock_next(txn, UNDER(JOBS), EXCLUSIVE, timeout_ms, key.bytes, &key.size);
    if (status == VERSHM_OK) {
        *number = serial_number(key_bytes(&key));
        must_ok(vershm_txn_delete(txn, key_bytes(&key), VERSHM_ANY));
        must_ok(vershm_commit(txn));
    }
    vershm_abort(txn);
    return status;
}
