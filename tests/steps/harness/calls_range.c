/* Scans of an ordered store, as reads of single keys. */
#include "harness/calls.h"

vershm_range range_of(struct stretch stretch)
{
    /* A key's number is its first byte. The shorter bound also leaves out ballast above KEYS. */
    static unsigned char end;
    end = (unsigned char)stretch.end;
    vershm_range range = VERSHM_RANGE_INIT;
    range.flags = stretch.reverse ? VERSHM_REVERSE : 0;
    range.from = key_name(stretch.first);
    range.to = vershm_mem(&end, 1);
    range.limit = stretch.limit;
    return range;
}

static uint32_t length_of(struct stretch stretch)
{
    return stretch.end - stretch.first;
}

static uint32_t key_at(struct stretch stretch, uint32_t place)
{
    return stretch.reverse ? stretch.end - 1 - place : stretch.first + place;
}

struct visiting {
    struct stretch stretch;
    struct scanned *scanned;
    uint32_t visits;
};

static void note_missing_until(struct visiting *visiting, uint32_t place)
{
    for (struct scanned *scanned = visiting->scanned; scanned->count < place; scanned->count++)
        scanned->reads[scanned->count] =
            (struct access){key_at(visiting->stretch, scanned->count), .seen = SEEN_RECORD};
}

static vershm_status note_record(const vershm_record *record, void *context)
{
    struct visiting *visiting = context;
    struct stretch stretch = visiting->stretch;
    uint32_t key = key_number(record->key);
    must_lie_in(key, stretch.first, stretch.end - 1);
    uint32_t place = stretch.reverse ? stretch.end - 1 - key : key - stretch.first;
    must_say(place >= visiting->scanned->count, "key %u was visited twice, or out of order", key);
    must(++visiting->visits <= stretch.limit || !stretch.limit);
    note_missing_until(visiting, place);
    /* A transaction's own new record has no version yet. */
    struct access read = access_of_read(key, record->value, max_u64(record->version, 1));
    read.seen_version = (uint32_t)record->version;
    visiting->scanned->reads[visiting->scanned->count++] = read;
    return VERSHM_OK;
}

vershm_status scan_stretch(vershm_txn *txn, struct stretch stretch, struct scanned *scanned)
{
    struct visiting visiting = {stretch, scanned, 0};
    vershm_range range = range_of(stretch);
    scanned->count = 0;
    vershm_status status = txn ? vershm_txn_scan_range(txn, &range, note_record, &visiting)
                               : vershm_scan_range(own_handle(), &range, note_record, &visiting);
    if (status != VERSHM_OK)
        scanned->count = 0;
    else if (!stretch.limit || visiting.visits < stretch.limit)
        note_missing_until(&visiting, length_of(stretch));
    return status;
}

void do_scan_range(struct stretch stretch)
{
    struct scanned scanned;
    struct event *event = history_begin("scan_range", EVENT_READS);
    must_ok(scan_stretch(NULL, stretch, &scanned));
    history_set(event, scanned.reads, scanned.count);
    history_end(event, VERSHM_OK);
}

void must_scan_as_surveyed(void)
{
    const struct access *surveyed = history->events[history->event_count - 1].accesses;
    for (uint32_t reverse = 0; reverse < 2; reverse++) {
        struct scanned scanned;
        must_ok(scan_stretch(NULL, (struct stretch){0, KEYS, .reverse = reverse}, &scanned));
        for (const struct access *read = scanned.reads; read < scanned.reads + KEYS; read++)
            must_say(read->seen_value == surveyed[read->key].seen_value &&
                         read->seen_version == surveyed[read->key].seen_version,
                     "a scan and a get differ about key %u", read->key);
    }
}

/* By another request. Even after a lock has ended, a frozen waiter for it keeps its turn. */
static bool was_asked_for(const struct event *event, uint32_t key)
{
    for (uint32_t i = 0; i < history->tenures.count; i++) {
        const struct tenure *tenure = &history->tenures.all[i];
        if (tenure->key == key && tenure->asked != event->began)
            return true;
    }
    return false;
}

void note_skipped(struct event *event, struct stretch stretch, uint32_t taken, uint64_t excused)
{
    struct access reads[MAX_TXN_STRETCH];
    uint32_t count = 0;
    for (uint32_t place = 0; place < length_of(stretch) && key_at(stretch, place) != taken;
         place++) {
        uint32_t key = key_at(stretch, place);
        if (!(excused & bit_of(key)) && !was_asked_for(event, key))
            reads[count++] = (struct access){key, .seen = SEEN_RECORD};
    }
    event->kind = EVENT_READS;
    history_set(event, reads, count);
}
