#include "harness/calls.h"

#include "harness/world.h"

enum { WAIT_MS = 120, MAX_BATCH = 4 };

struct excuses *excuses;
static vershm *db;
static vershm *handle_of_context; /* Not NULL if db is a context. */
static uint32_t repeats_left;

void do_open(int32_t lock_timeout_ms)
{
    db = store_open_waiting(lock_timeout_ms);
}

void do_open_read_only(void)
{
    db = store_open_read_only();
}

void do_open_context(int32_t lock_timeout_ms)
{
    handle_of_context = store_open_waiting(lock_timeout_ms);
    must_ok(vershm_context_open(handle_of_context, VERSHM_NONBLOCKING, lock_timeout_ms, &db));
    limit_repeats(NO_REPEAT_LIMIT);
}

void limit_repeats(uint32_t repeats)
{
    repeats_left = repeats;
}

bool await_repeat(vershm_status status)
{
    if (status != VERSHM_PENDING || !repeats_left)
        return false;
    repeats_left--;
    must(vershm_context_sleep(db, VERSHM_FOREVER));
    return true;
}

void do_cancel(void)
{
    struct event *event = history_begin("cancel", EVENT_VOID);
    vershm_context_cancel(db);
    history_end(event, VERSHM_OK);
}

void close_context(void)
{
    vershm_close(db);
    db = handle_of_context;
    handle_of_context = NULL;
}

void do_close(void)
{
    if (handle_of_context)
        close_context();
    vershm_close(db);
    db = NULL;
}

vershm *own_handle(void)
{
    return db;
}

void do_attach(void)
{
    must_give(vershm_delete(db, vershm_str("none"), VERSHM_ANY, NULL), VERSHM_NOT_FOUND);
}

vershm_bytes key_name(uint32_t key)
{
    static uint64_t names[KEYS];
    names[key] = key;
    return vershm_mem(&names[key], sizeof *names);
}

uint32_t key_number(vershm_bytes name)
{
    must_eq(name.size, sizeof(uint64_t));
    must(word_at(name.data, 0) < KEYS);
    return (uint32_t)word_at(name.data, 0);
}

int64_t ttl_in_ms(uint16_t ttl)
{
    return ttl == FOREVER ? VERSHM_NO_EXPIRY
           : ttl == KEEP  ? VERSHM_KEEP_EXPIRY
                          : (int64_t)ttl * TICK_MS;
}

uint16_t deadline_in(uint16_t ttl)
{
    return ttl == FOREVER || ttl == KEEP ? ttl : (uint16_t)(world_state()->tick + ttl);
}

void note_deadline(struct access *read, int64_t expires_at_ms)
{
    must(expires_at_ms == VERSHM_NO_EXPIRY || expires_at_ms % TICK_MS == 0);
    read->saw_deadline = true;
    read->seen_deadline =
        expires_at_ms == VERSHM_NO_EXPIRY ? FOREVER : (uint16_t)(expires_at_ms / TICK_MS);
}

void do_tick(void)
{
    struct event *event = history_begin("tick", EVENT_VOID);
    world_state()->tick++;
    history_end(event, VERSHM_OK);
}

vershm_bytes fresh_value(struct access *access, size_t size)
{
    /* Above any number in the store that a run begins with. */
    static unsigned char bytes[CHUNKED];
    uint32_t earlier = 0;
    for (uint32_t key = 0; key < history->events[0].count; key++)
        earlier = (uint32_t)max_u64(earlier, history->events[0].accesses[key].value);
    must(access->key != COUNTER);
    access->effect = EFFECT_PUT;
    access->value = earlier + ++history->clock;
    return payload_fill(bytes, size, access->value);
}

struct access access_of_read(uint32_t key, vershm_bytes value, uint64_t version)
{
    struct access access = {.key = key, .seen = SEEN_RECORD, .seen_version = (uint32_t)version};
    if (version == VERSHM_ABSENT)
        return access;
    if (key == COUNTER) {
        for (size_t i = 0; i < value.size; i++)
            access.seen_value = access.seen_value * 10 + ((const uint8_t *)value.data)[i] - '0';
    } else {
        must_say(payload_is_whole(value.data, value.size), "torn read of key %u", key);
        access.seen_value = (uint32_t)payload_tag(value.data);
    }
    return access;
}

void must_be_excused(vershm_status status, uint64_t keys)
{
    bool waited = status == VERSHM_BUSY || status == VERSHM_DEADLOCK ||
                  (status == VERSHM_PENDING && !repeats_left) ||
                  (status == VERSHM_TIMEOUT && !excuses->punctual);
    if (!(waited ? excuses->locked & keys : status == VERSHM_FULL && excuses->full))
        must_ok(status);
}

static vershm_status read_key(vershm_txn *txn, uint32_t key, struct access *access)
{
    static unsigned char bytes[CHUNKED];
    vershm_info info = {0};
    vershm_status status = txn ? vershm_txn_get(txn, key_name(key), bytes, sizeof bytes, &info)
                               : vershm_get(db, key_name(key), bytes, sizeof bytes, &info);
    if (status != VERSHM_NOT_FOUND && !(txn && status == VERSHM_CONFLICT))
        must_ok(status);
    *access = access_of_read(key, vershm_mem(bytes, info.size),
                             status == VERSHM_OK ? info.version : VERSHM_ABSENT);
    return status;
}

vershm_status record_get(vershm_txn *txn, uint32_t key, struct access *access)
{
    struct event *event = history_begin(txn ? "txn_get" : "get", EVENT_READS);
    vershm_status status = read_key(txn, key, access);
    history_set(event, access, status != VERSHM_CONFLICT);
    history_end(event, status);
    return status;
}

uint64_t do_get(uint32_t key)
{
    struct access access;
    record_get(NULL, key, &access);
    return access.seen_version;
}

static struct access read_with_deadline(uint32_t key)
{
    static unsigned char bytes[CHUNKED];
    vershm_record record = VERSHM_RECORD_INIT;
    vershm_status status = vershm_get_record(db, key_name(key), bytes, sizeof bytes, &record);
    must_give(status, record.version == VERSHM_ABSENT ? VERSHM_NOT_FOUND : VERSHM_OK);
    struct access access = access_of_read(key, record.value, record.version);
    note_deadline(&access, record.expires_at_ms);
    return access;
}

void do_get_with_deadline(uint32_t key)
{
    struct event *event = history_begin("get_record", EVENT_READS);
    struct access access = read_with_deadline(key);
    history_set(event, &access, 1);
    history_end(event, VERSHM_OK);
}

void do_get_many(uint32_t key_count)
{
    static unsigned char bytes[MAX_BATCH][CHUNKED];
    vershm_read reads[MAX_BATCH];
    struct access accesses[MAX_BATCH];
    must_le(key_count, MAX_BATCH);
    for (uint32_t key = 0; key < key_count; key++)
        reads[key] = (vershm_read){.key = key_name(key), .buffer = bytes[key], .capacity = CHUNKED};
    struct event *event = history_begin("get_many", EVENT_READS);
    must_ok(vershm_get_many(db, reads, key_count));
    for (uint32_t key = 0; key < key_count; key++)
        accesses[key] =
            access_of_read(key, vershm_mem(bytes[key], reads[key].info.size),
                           reads[key].status == VERSHM_OK ? reads[key].info.version : 0);
    history_set(event, accesses, key_count);
    history_end(event, VERSHM_OK);
}

void do_wait(uint32_t key, uint64_t known)
{
    uint64_t version;
    struct event *event = history_begin("wait", EVENT_READS);
    vershm_status status;
    repeat_until_done(status, vershm_wait(db, key_name(key), known, WAIT_MS, &version));
    must_give(status, version == known ? VERSHM_TIMEOUT : VERSHM_OK);
    history_set(event, &(struct access){key, SEEN_VERSION, .seen_version = (uint32_t)version}, 1);
    history_end(event, status);
}

struct listing {
    uint32_t visits[KEYS];
    struct access accesses[KEYS];
};

static vershm_status note_visit(vershm_bytes name, vershm_bytes value, uint64_t version,
                                void *context)
{
    struct listing *listing = context;
    uint32_t key = key_number(name);
    listing->visits[key]++;
    listing->accesses[key] = access_of_read(key, value, version);
    return VERSHM_OK;
}

void do_scan(void)
{
    struct listing listing = {0};
    struct event *event = history_begin("scan", EVENT_READS);
    must_ok(vershm_scan(db, vershm_str(""), note_visit, &listing));
    /* A key that was not visited exactly once must have been missing at some time. */
    for (uint32_t key = 0; key < KEYS; key++)
        if (listing.visits[key] != 1)
            listing.accesses[key] = (struct access){.key = key, .seen = SEEN_RECORD};
    history_set(event, listing.accesses, KEYS);
    history_end(event, VERSHM_OK);
}

static struct event *begin_write(const char *name, struct access *access, uint64_t expected)
{
    if (expected != VERSHM_ANY) {
        access->seen = SEEN_VERSION;
        access->seen_version = (uint32_t)expected;
    }
    struct event *event = history_begin(name, EVENT_ATOMIC);
    history_set(event, access, 1);
    return event;
}

/* A refusal is a read of the version that it reports. */
static void end_write(struct event *event, vershm_status status, uint64_t version)
{
    struct access *access = event->accesses;
    if (status == VERSHM_OK) {
        access->version = (uint32_t)version;
    } else if (status == VERSHM_STALE || status == VERSHM_NOT_FOUND) {
        *access = (struct access){access->key, SEEN_VERSION, .seen_version = (uint32_t)version};
    } else {
        must_be_excused(status, access->key < 64 ? bit_of(access->key) : 0);
        event->kind = EVENT_VOID;
    }
    history_end(event, status);
}

vershm_status do_put_for(uint32_t key, size_t size, uint64_t expected, uint16_t ttl)
{
    uint64_t version = 0;
    struct access access = {.key = key, .deadline = deadline_in(ttl)};
    vershm_bytes value = fresh_value(&access, size);
    struct event *event = begin_write("put", &access, expected);
    vershm_status status;
    repeat_until_done(
        status, ttl == FOREVER
                    ? vershm_put(db, key_name(key), value, expected, &version)
                    : vershm_put_ttl(db, key_name(key), value, expected, ttl_in_ms(ttl), &version));
    must(status != VERSHM_STALE || (expected != VERSHM_ANY && expected != version));
    end_write(event, status, version);
    return status;
}

vershm_status do_put(uint32_t key, size_t size, uint64_t expected)
{
    return do_put_for(key, size, expected, FOREVER);
}

/* One that is refused may have done no more than read, and tells no version. */
void do_touch(uint32_t key, uint64_t expected, uint16_t ttl)
{
    struct access access = {key, SEEN_PRESENT, .effect = EFFECT_TOUCH,
                            .deadline = deadline_in(ttl)};
    struct event *event = begin_write("touch", &access, expected);
    vershm_status status;
    repeat_until_done(status, vershm_touch(db, key_name(key), expected, ttl_in_ms(ttl)));
    end_write(event, status, VERSHM_ABSENT);
    if (status == VERSHM_STALE)
        *event->accesses = (struct access){key, SEEN_OTHER, .seen_version = (uint32_t)expected};
    if (status == VERSHM_STALE || status == VERSHM_NOT_FOUND)
        event->kind = EVENT_READS;
}

void do_delete_prefix(uint32_t key)
{
    struct event *event = history_begin("delete_prefix", EVENT_CLEAR);
    history_set(event, &(struct access){.key = key}, key != EVERY_KEY);
    vershm_bytes prefix = key == EVERY_KEY ? vershm_str("") : vershm_mem(key_name(key).data, 1);
    vershm_status status;
    repeat_until_done(status, vershm_delete_prefix(db, prefix, NULL));
    must(status != VERSHM_FULL);
    must_be_excused(status, key == EVERY_KEY ? UINT64_MAX : bit_of(key));
    history_end(event, status);
}

void do_delete(uint32_t key, uint64_t expected)
{
    uint64_t version = 0;
    struct access access = {key, SEEN_PRESENT, .effect = EFFECT_DELETE};
    struct event *event = begin_write("delete", &access, expected);
    vershm_status status;
    repeat_until_done(status, vershm_delete(db, key_name(key), expected, &version));
    must(status != VERSHM_FULL);
    end_write(event, status, version);
}

void do_add_for(uint16_t ttl)
{
    int64_t sum = 0;
    struct access access = {.key = COUNTER, .effect = EFFECT_ADD, .deadline = deadline_in(ttl)};
    struct event *event = begin_write("add", &access, VERSHM_ANY);
    vershm_status status;
    repeat_until_done(
        status, ttl == FOREVER
                    ? vershm_add(db, key_name(COUNTER), 1, 0, INT64_MAX, &sum)
                    : vershm_add_ttl(db, key_name(COUNTER), 1, 0, INT64_MAX, ttl_in_ms(ttl), &sum));
    must(status != VERSHM_STALE);
    event->accesses->value = (uint32_t)sum;
    end_write(event, status, 0);
}

void do_add(void)
{
    do_add_for(FOREVER);
}

void do_trim(void)
{
    struct event *event = history_begin("trim", EVENT_VOID);
    must_ok(vershm_trim(db));
    history_end(event, VERSHM_OK);
}

void do_reclaim(void)
{
    struct event *event = history_begin("reclaim", EVENT_VOID);
    must_ok(vershm_reclaim(db));
    history_end(event, VERSHM_OK);
}

void do_check(void)
{
    struct event *event = history_begin("check", EVENT_VOID);
    must_be_clean(db);
    history_end(event, VERSHM_OK);
}

static vershm_status vet_lock(const vershm_lock_info *lock, void *context)
{
    (void)context;
    if (lock->key.size)
        must(excuses->locked & bit_of(key_number(lock->key)));
    return VERSHM_OK;
}

void do_inspect(void)
{
    struct event *event = history_begin("inspect", EVENT_VOID);
    vershm_stats stats = store_stats(db);
    must_eq(stats.used_bytes + stats.free_bytes, stats.file_bytes);
    must_ok(vershm_list_locks(db, vet_lock, NULL));
    history_end(event, VERSHM_OK);
}

void do_survey(void)
{
    struct access accesses[KEYS];
    bool first = history->event_count == 0;
    struct event *event = history_begin("survey", EVENT_ATOMIC);
    for (uint32_t key = 0; key < KEYS; key++) {
        struct access *access = &accesses[key];
        *access = read_with_deadline(key);
        if (access->seen_version && first)
            *access =
                (struct access){key, .effect = EFFECT_PUT, .value = access->seen_value,
                                .version = access->seen_version, .deadline = access->seen_deadline};
    }
    history_set(event, accesses, KEYS);
    history_end(event, VERSHM_OK);
}
