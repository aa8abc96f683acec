/* vershm_txn_scan_range(): the tree's keys merged with the transaction's own, each read as by a
 * get. The range is noted as it is read, so that validation can tell what has come into it. */
#include "api/scan.h"
#include "api/txn.h"
#include "tree/cursor.h"

#include <stdlib.h>

struct txn_scan {
    vershm_txn *token;
    struct txn *txn;
    vershm_range range;
    vershm_record_visitor *visit;
    void *context;
    struct range_read *read;
    uint64_t visited;
    struct buffer value;

    /* What the transaction had written in the range, ascending. Each link is an item's number: the
     * keys move if the visitor touches other records. */
    struct buffer own;
    uint32_t own_count;
    uint32_t own_next;
};

static struct tree_entry *own_writes(const struct txn_scan *scan)
{
    return (void *)scan->own.bytes;
}

static int compare_own_writes(const void *a, const void *b)
{
    return keys_compare(((const struct tree_entry *)a)->key, ((const struct tree_entry *)b)->key);
}

static vershm_status list_own_writes(struct txn_scan *scan, const struct span *span)
{
    const struct workset *set = &scan->txn->set;
    for (uint32_t i = 0; i < set->count; i++) {
        struct key key = item_key(set, &set->items[i]);
        if (set->items[i].write != WRITE_PUT || !span_has(span, key_bytes(&key)))
            continue;
        vershm_status status =
            buffer_fit(&scan->own, (scan->own_count + 1) * sizeof(struct tree_entry));
        if (status != VERSHM_OK)
            return status;
        own_writes(scan)[scan->own_count++] = (struct tree_entry){key_bytes(&key), i};
    }
    if (scan->own_count > 1)
        qsort(own_writes(scan), scan->own_count, sizeof(struct tree_entry), compare_own_writes);
    return VERSHM_OK;
}

/* A missing key that the transaction has not touched gets no item: the range stands for it. */
static vershm_status find_item(struct txn *txn, vershm_bytes bytes, struct item **item)
{
    struct key key = key_make(txn->actor, bytes.data, (uint32_t)bytes.size);
    if ((*item = workset_find(&txn->set, &key)))
        return VERSHM_OK;
    struct reading reading;
    vershm_status status = record_look(txn->actor, &key, &reading);
    return status == VERSHM_OK && reading.exists ? workset_get(&txn->set, &key, item) : status;
}

static vershm_status fetch_item(struct txn_scan *scan, struct item *item, struct reading *reading)
{
    struct buffer *value = &scan->value;
    bool values = !(scan->range.flags & VERSHM_KEYS_ONLY);
    vershm_status status;
    bool was_read = item->read;
    *reading = (struct reading){0};
    do {
        /* The caller has not been told of a reading that did not fit. */
        item->read = was_read;
        if (values && (status = buffer_fit(value, reading->size)) != VERSHM_OK)
            return status;
        status = txn_read_item(scan->txn, item, value->bytes, value->capacity, reading);
    } while (status == VERSHM_TOO_SMALL && values);
    return status == VERSHM_TOO_SMALL || status == VERSHM_NOT_FOUND ? VERSHM_OK : status;
}

/* The key does not lie in the workset. */
static vershm_status meet_key(struct txn_scan *scan, vershm_bytes key)
{
    struct item *item;
    struct reading reading;
    vershm_status status;
    if ((status = find_item(scan->txn, key, &item)) != VERSHM_OK || !item ||
        (status = fetch_item(scan, item, &reading)) != VERSHM_OK)
        return status;
    if (reading.exists || item->write)
        status = workset_extend_range(&scan->txn->set, scan->read, item);
    if (status != VERSHM_OK || !reading.exists)
        return status;
    scan->visited++;
    vershm_record record = scan_record(key, scan->value.bytes, &reading);
    status = scan->visit(&record, scan->context);
    /* If the visitor has ended the transaction, its notes are gone. */
    return status == VERSHM_OK ? check_txn(scan->token, &scan->txn) : status;
}

static bool wants_more(const struct txn_scan *scan)
{
    return !scan->range.limit || scan->visited < scan->range.limit;
}

/* Meets the own writes that come before a key of the tree, or with NULL all that are left. */
static vershm_status meet_own_writes(struct txn_scan *scan, const vershm_bytes *next)
{
    vershm_status status = VERSHM_OK;
    while (status == VERSHM_OK && wants_more(scan) && scan->own_next < scan->own_count) {
        const struct workset *set = &scan->txn->set;
        uint32_t index =
            scan->read->span.reverse ? scan->own_count - 1 - scan->own_next : scan->own_next;
        struct key key = item_key(set, &set->items[own_writes(scan)[index].link]);
        int order = next ? span_compare(&scan->read->span, key_bytes(&key), *next) : -1;
        scan->own_next += order <= 0;
        if (order >= 0)
            break;
        struct bound copy;
        bound_set(&copy, key_bytes(&key));
        status = meet_key(scan, bound_bytes(&copy));
    }
    return status;
}

static vershm_status merge_keys(struct txn_scan *scan, struct cursor *cursor)
{
    vershm_status status = list_own_writes(scan, &cursor->rest);
    for (cursor_begin(cursor); status == VERSHM_OK && !cursor->done && wants_more(scan);) {
        status = cursor_step(scan->txn->actor, cursor);
        for (uint32_t i = 0; status == VERSHM_OK && i < cursor->count && wants_more(scan); i++)
            if ((status = meet_own_writes(scan, &cursor->entries[i].key)) == VERSHM_OK &&
                wants_more(scan))
                status = meet_key(scan, cursor->entries[i].key);
    }
    if (status == VERSHM_OK && (status = meet_own_writes(scan, NULL)) == VERSHM_OK)
        scan->read->complete = wants_more(scan);
    return status;
}

/* Also if the thread is cancelled in the visitor. */
static void end_txn_scan(void *ended)
{
    struct txn_scan *scan = ended;
    free(scan->own.bytes);
    free(scan->value.bytes);
}

static vershm_status scan_in_txn(struct txn_scan *scan, const vershm_range *range)
{
    struct cursor cursor;
    vershm_status status;
    if ((status = check_txn(scan->token, &scan->txn)) != VERSHM_OK ||
        (status = take_range(&scan->range, range, &cursor.rest)) != VERSHM_OK)
        return status;
    if (!scan->visit)
        return fail(VERSHM_INVALID, "the visitor is NULL");
    if ((status = store_need_order(scan->txn->actor->store, "read a range in a transaction")) !=
            VERSHM_OK ||
        (status = workset_begin_range(&scan->txn->set, &cursor.rest, &scan->read)) != VERSHM_OK)
        return status;
    pthread_cleanup_push(end_txn_scan, scan);
    status = merge_keys(scan, &cursor);
    pthread_cleanup_pop(true);
    return status;
}

vershm_status vershm_txn_scan_range(vershm_txn *txn, const vershm_range *range,
                                    vershm_record_visitor *visit, void *context)
{
    struct txn_scan scan = {.token = txn, .visit = visit, .context = context};
    return txn_return(txn, scan_in_txn(&scan, range));
}
