/* A key's number is written lowest byte first. So hot key n begins a band of the order, which also
 * holds the cold keys n + 256, n + 512 and so on, and then its fillers. Those come and go in
 * bursts, so that the leaves around the hot keys split and merge. Of what a scan visits, only the
 * hot keys are logged. */
#include "mixer_range.h"

#include "mixer_parts.h"

enum { FILLERS = 48, FILLER_MARK = 0xff };

struct name {
    unsigned char group;
    unsigned char band;
    unsigned char mark;
    unsigned char filler;
    unsigned char zero;
};

static struct name filler_name(uint32_t band, uint32_t filler)
{
    return (struct name){'v', (unsigned char)band, FILLER_MARK, (unsigned char)filler, 0};
}

static struct name name_of(vershm_bytes key)
{
    struct name name;
    must_eq(key.size, sizeof name);
    memcpy(&name, key.data, sizeof name);
    return name;
}

/* Of bands. */
struct stretch {
    uint32_t first;
    uint32_t end;
    struct name to;
    vershm_range range;
};

static void draw_stretch(struct mixer *mixer, struct stretch *stretch)
{
    stretch->first = draw(mixer, HOT_KEYS);
    stretch->end = stretch->first + 1 + draw(mixer, HOT_KEYS - stretch->first);
    stretch->to = (struct name){.group = 'v', .band = (unsigned char)stretch->end};
    stretch->range = (vershm_range)VERSHM_RANGE_INIT;
    stretch->range.from = key_bytes(stretch->first);
    stretch->range.to = vershm_mem(&stretch->to, sizeof stretch->to);
    stretch->range.flags = draw(mixer, 2) ? VERSHM_REVERSE : 0;
}

/* Scans */

void op_log_gaps(struct op *op, uint32_t since, uint32_t first, uint32_t end)
{
    uint64_t visited = 0;
    for (uint32_t i = since; i < op->access_count; i++)
        visited |= UINT64_C(1) << op->accesses[i].key;
    for (uint32_t key = first; key < end; key++)
        if (!(visited >> key & 1))
            op_log(op, ACCESS_READ, key, VERSHM_ABSENT, NO_OP);
}

struct scan {
    struct op *op;
    struct stretch stretch;
    uint64_t visits;
    struct name last;
};

static vershm_status log_record(const vershm_record *record, void *context)
{
    struct scan *scan = context;
    struct name name = name_of(record->key);
    int order = memcmp(&name, &scan->last, sizeof name);
    bool reverse = scan->stretch.range.flags & VERSHM_REVERSE;
    must_say(scan->visits++ == 0 || (reverse ? order < 0 : order > 0), "a scan is out of order");
    must_lie_in(name.band, scan->stretch.first, scan->stretch.end - 1);
    scan->last = name;
    if (name.mark == 0)
        log_value(scan->op, name.band, record->value, record->version);
    return VERSHM_OK;
}

/* With the transaction, or without if that is NULL. */
static vershm_status scan_bands(struct mixer *mixer, vershm_txn *txn, struct op *op)
{
    struct scan scan = {.op = op};
    struct stretch *stretch = &scan.stretch;
    vershm_range *range = &stretch->range;
    draw_stretch(mixer, stretch);
    range->limit = draw(mixer, 2) ? 0 : 1 + draw(mixer, draw(mixer, 2) ? 3 : 2 * FILLERS);
    uint32_t since = op->access_count;
    vershm_status status = txn ? vershm_txn_scan_range(txn, range, log_record, &scan)
                               : vershm_scan_range(mixer->db, range, log_record, &scan);
    if (status != VERSHM_OK)
        return status;
    must(!range->limit || scan.visits <= range->limit);
    if (!range->limit || scan.visits < range->limit)
        op_log_gaps(op, since, stretch->first, stretch->end);
    else if (range->flags & VERSHM_REVERSE)
        op_log_gaps(op, since, scan.last.band + 1U, stretch->end);
    else
        op_log_gaps(op, since, stretch->first, scan.last.band + 1U);
    return VERSHM_OK;
}

static void step_scan_range(struct mixer *mixer)
{
    struct op *op = op_begin(mixer->history);
    must_ok(scan_bands(mixer, NULL, op));
    op_end(mixer->history, op, OUTCOME_NO_EFFECT);
}

/* Transactions */

/* Sets *key if it has locked a hot one. Only the record that it locks counts as read. */
static vershm_status lock_next(struct mixer *mixer, vershm_txn *txn, struct op *op, uint32_t *key)
{
    struct stretch stretch;
    draw_stretch(mixer, &stretch);
    /* A lock keeps a record past its deadline, and would have to be logged before it is known. */
    bool locks = mixer->mix == MIX_WITH_LOCKS && mixer->life == LIFE_LASTING;
    vershm_lock_mode mode = locks ? VERSHM_PESSIMISTIC_READ + draw(mixer, 2) : VERSHM_OPTIMISTIC;
    int32_t timeout_ms = draw(mixer, 16) ? VERSHM_NOWAIT : LOCK_TIMEOUT_MS;
    unsigned char bytes[VERSHM_MAX_KEY_SIZE];
    size_t size = 0;
    vershm_status status;
    repeat_until_done(mixer, status,
                      vershm_lock_next(txn, &stretch.range, mode, timeout_ms, bytes, &size));
    if (status != VERSHM_OK)
        return status == VERSHM_NOT_FOUND || status == VERSHM_TIMEOUT ? VERSHM_OK : status;
    struct name name = name_of(vershm_mem(bytes, size));
    must_lie_in(name.band, stretch.first, stretch.end - 1);
    if (name.mark == 0)
        op_log(op, ACCESS_READ, *key = name.band, UNKNOWN_VERSION, NO_OP);
    return VERSHM_OK;
}

static vershm_status work_on_ranges(struct mixer *mixer, vershm_txn *txn, struct op *op)
{
    uint32_t key = draw(mixer, HOT_KEYS);
    vershm_status status = VERSHM_OK;
    mixer->may_be_victim = false;
    bool takes = draw(mixer, 4) == 0;
    if (takes)
        status = lock_next(mixer, txn, op, &key);
    if (status == VERSHM_OK && (!takes || draw(mixer, 2)))
        status = scan_bands(mixer, txn, op);
    for (uint32_t left = 1 + draw(mixer, 2); left && status == VERSHM_OK; left--) {
        /* A phantom shows if the transaction sees a write that came after it. */
        if (draw(mixer, 4) == 0) {
            meddle(mixer, draw(mixer, HOT_KEYS));
            meddle(mixer, key);
        }
        status = txn_touch(mixer, txn, op, key);
        key = (key + 1 + draw(mixer, HOT_KEYS - 1)) % HOT_KEYS;
    }
    return status;
}

static void step_transact_on_ranges(struct mixer *mixer)
{
    struct op *op = op_begin(mixer->history);
    vershm_txn *txn;
    must_ok(vershm_begin(mixer->db, &txn));
    vershm_status status = work_on_ranges(mixer, txn, op);
    if (status == VERSHM_OK)
        status = txn_commit(mixer, txn, op);
    else
        vershm_abort(txn);
    end_write(mixer, op, status);
}

/* The whole */

static void write_fillers(struct mixer *mixer, uint32_t band, bool present)
{
    for (uint32_t filler = 0; filler < FILLERS; filler++) {
        struct name name = filler_name(band, filler);
        vershm_bytes key = vershm_mem(&name, sizeof name);
        vershm_status status;
        repeat_until_done(mixer, status,
                          present ? vershm_put(mixer->db, key, key, VERSHM_ANY, NULL)
                                  : vershm_delete(mixer->db, key, VERSHM_ANY, NULL));
        bool locked_out =
            status == VERSHM_BUSY || status == VERSHM_TIMEOUT || status == VERSHM_DEADLOCK;
        if (status != VERSHM_NOT_FOUND && !(locked_out && mixer->mix == MIX_WITH_LOCKS))
            must_ok(status);
    }
}

void mixer_step_ordered(struct mixer *mixer)
{
    uint32_t lot = draw(mixer, 100);
    if (lot < 2)
        write_fillers(mixer, draw(mixer, HOT_KEYS), draw(mixer, 3) == 0);
    else if (lot < 8)
        step_scan_range(mixer);
    else if (lot < 20)
        plain_erase(mixer, draw(mixer, HOT_KEYS));
    else if (lot < 60)
        step_transact_on_ranges(mixer);
    else
        mixer_step(mixer);
}

struct mixer mixer_open_ordered(enum mix mix, enum life life, uint32_t op_limit)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_ORDERED;
    must_le(life, LIFE_EXPIRING);
    vershm_close(store_open_at(store_path(), &options));
    return mixer_open(mix, life, op_limit);
}

static vershm_status count_record(const vershm_record *record, void *count)
{
    (void)record;
    ++*(uint64_t *)count;
    return VERSHM_OK;
}

uint32_t mixer_finish_ordered(struct mixer *mixer)
{
    /* No lock may be left to excuse a failure. */
    enum mix mix = mixer->mix;
    mixer->mix = MIX_LOCK_FREE;
    for (uint32_t band = 0; band < HOT_KEYS; band++)
        write_fillers(mixer, band, false);
    mixer->mix = mix;
    uint64_t records = 0;
    must_ok(vershm_scan_range(mixer->db, NULL, count_record, &records));
    must_eq(records, store_stats(mixer->db).records);
    return mixer_finish(mixer);
}
