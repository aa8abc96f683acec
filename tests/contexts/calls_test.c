/* Every call that takes a handle or a transaction, made on a context. */
#include "harness/contexts.h"

#include <stdio.h>

/* With the good ones each call succeeds, and with the bad ones it fails. */
struct arguments {
    vershm *context;
    vershm_txn *txn;
    vershm_bytes key;
    vershm_read read;
    vershm_txn **begun;
    vershm *holder;
    uint32_t flags;
    const char *path;
    const vershm_observer *observer;
    vershm_body *body;
    vershm_visitor *visit;
    vershm_record_visitor *visit_record;
    size_t *key_size;
    vershm_client_visitor *visit_client;
    vershm_lock_visitor *visit_lock;
    vershm_contention_visitor *visit_contended;
};

/* Results. */
static char buffer[16];
static char next_key[VERSHM_MAX_KEY_SIZE];
static size_t next_key_size;
static int64_t number;
static uint64_t version;
static vershm *opened;
static vershm_txn *begun;
static vershm_record record = VERSHM_RECORD_INIT;
static vershm_stats stats = VERSHM_STATS_INIT;

#define VALUE vershm_str("7")

#define CALLS_ON_A_HANDLE(CALL)                                               \
    CALL(vershm_get, with->key, buffer, sizeof buffer, NULL)                  \
    CALL(vershm_get_many, &with->read, 1)                                     \
    CALL(vershm_get_record, with->key, buffer, sizeof buffer, &record)        \
    CALL(vershm_ttl, with->key, &number)                                      \
    CALL(vershm_wait, with->key, VERSHM_ABSENT, PATIENCE_MS, NULL)            \
    CALL(vershm_put, with->key, VALUE, VERSHM_ANY, NULL)                      \
    CALL(vershm_put_ttl, with->key, VALUE, VERSHM_ANY, INT32_MAX, NULL)       \
    CALL(vershm_put_until, with->key, VALUE, VERSHM_ANY, INT64_MAX - 1, NULL) \
    CALL(vershm_add, with->key, 1, 0, 100, NULL)                              \
    CALL(vershm_add_ttl, with->key, 1, 0, 100, INT32_MAX, NULL)               \
    CALL(vershm_touch, with->key, VERSHM_ANY, INT32_MAX)                      \
    CALL(vershm_delete, with->key, VERSHM_ANY, NULL)                          \
    CALL(vershm_delete_prefix, with->key, NULL)                               \
    CALL(vershm_scan, with->key, with->visit, NULL)                           \
    CALL(vershm_scan_keys, with->key, with->visit, NULL)                      \
    CALL(vershm_scan_range, NULL, with->visit_record, NULL)                   \
    CALL(vershm_begin, with->begun)                                           \
    CALL(vershm_transact, with->body, NULL, NULL)                             \
    CALL(vershm_context_open, with->flags, VERSHM_NOWAIT, &opened)            \
    CALL(vershm_context_link, with->holder)                                   \
    CALL(vershm_backup, with->path)                                           \
    CALL(vershm_backup_observed, with->path, with->observer)                  \
    CALL(vershm_check, with->observer, NULL)                                  \
    CALL(vershm_stat, with->flags, &stats)                                    \
    CALL(vershm_list_clients, with->visit_client, NULL)                       \
    CALL(vershm_list_locks, with->visit_lock, NULL)                           \
    CALL(vershm_list_contended, with->visit_contended, NULL)

#define CALLS_ON_A_HANDLE_ALONE(CALL) CALL(vershm_reclaim) CALL(vershm_trim)

#define CALLS_ON_A_TXN(CALL)                                                \
    CALL(vershm_txn_get, with->key, buffer, sizeof buffer, NULL)            \
    CALL(vershm_txn_scan_range, NULL, with->visit_record, NULL)             \
    CALL(vershm_txn_put, with->key, VALUE, VERSHM_ANY)                      \
    CALL(vershm_txn_put_ttl, with->key, VALUE, VERSHM_ANY, INT32_MAX)       \
    CALL(vershm_txn_put_until, with->key, VALUE, VERSHM_ANY, INT64_MAX - 1) \
    CALL(vershm_txn_add, with->key, 1, 0, 100, INT32_MAX, NULL)             \
    CALL(vershm_txn_delete, with->key, VERSHM_ANY)                          \
    CALL(vershm_lock, with->key, EXCLUSIVE, PATIENCE_MS)                    \
    CALL(vershm_lock_all, &with->key, 1, EXCLUSIVE, PATIENCE_MS)            \
    CALL(vershm_lock_any, &with->key, 1, EXCLUSIVE, NULL)                   \
    CALL(vershm_lock_next, NULL, EXCLUSIVE, 0, next_key, with->key_size)    \
    CALL(vershm_lock_name, with->key, EXCLUSIVE, PATIENCE_MS)               \
    CALL(vershm_commit_versions, &with->key, 1, &version)

#define CALLS_ON_A_TXN_ALONE(CALL) CALL(vershm_validate) CALL(vershm_txn_reset) CALL(vershm_commit)

#define DEFINE(name, ...)                                    \
    static vershm_status make_##name(struct arguments *with) \
    {                                                        \
        return name(__VA_ARGS__);                            \
    }
#define ON_HANDLE(name, ...) DEFINE(name, with->context, __VA_ARGS__)
#define ON_HANDLE_ALONE(name) DEFINE(name, with->context)
#define ON_TXN(name, ...) DEFINE(name, with->txn, __VA_ARGS__)
#define ON_TXN_ALONE(name) DEFINE(name, with->txn)
CALLS_ON_A_HANDLE(ON_HANDLE)
CALLS_ON_A_HANDLE_ALONE(ON_HANDLE_ALONE)
CALLS_ON_A_TXN(ON_TXN)
CALLS_ON_A_TXN_ALONE(ON_TXN_ALONE)

struct call {
    const char *name;
    vershm_status (*make)(struct arguments *with);
    bool on_txn;
};

#define OF_HANDLE_ALONE(name) {#name, make_##name, false},
#define OF_TXN_ALONE(name) {#name, make_##name, true},
#define OF_HANDLE(name, ...) OF_HANDLE_ALONE(name)
#define OF_TXN(name, ...) OF_TXN_ALONE(name)
/* clang-format off */
static const struct call calls[] = {
    CALLS_ON_A_HANDLE(OF_HANDLE) CALLS_ON_A_HANDLE_ALONE(OF_HANDLE_ALONE)
    CALLS_ON_A_TXN(OF_TXN) CALLS_ON_A_TXN_ALONE(OF_TXN_ALONE)
};
/* clang-format on */
#define for_each_call(call) \
    for (const struct call *(call) = calls; (call) < calls + COUNT_OF(calls); (call)++)

/* Some calls need an ordered store. */
static void create_ordered_store(void)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= VERSHM_ORDERED;
    vershm_close(store_open_at(store_path(), &options));
}

TestSuite(calls, .init = create_ordered_store);

static bool is_listed(const char *name)
{
    for_each_call (call)
        if (strcmp(call->name, name) == 0)
            return true;
    return false;
}

Test(calls, every_call_in_the_header_that_can_fail_is_tested_here)
{
    FILE *header = fopen(HEADER_PATH, "re");
    must(header);
    unsigned found = 0;
    for (char line[256], name[64], type[64]; fgets(line, sizeof line, header);) {
        if (sscanf(line, "vershm_status %63[a-z_](%63[a-z_ ]", name, type) != 2 ||
            (!strstr(type, "vershm ") && !strstr(type, "vershm_txn ")))
            continue;
        must_say(is_listed(name), "%s is not tested on a context", name);
        found++;
    }
    must_eq(fclose(header), 0);
    must_eq(found, COUNT_OF(calls));
}

static vershm_status write_in_txn(vershm_txn *txn, void *context)
{
    (void)context;
    return vershm_txn_put(txn, vershm_str("key"), VALUE, VERSHM_ANY);
}

static vershm_status visit(vershm_bytes key, vershm_bytes value, uint64_t seen, void *context)
{
    (void)key, (void)value, (void)seen, (void)context;
    return VERSHM_OK;
}

static vershm_status visit_record(const vershm_record *seen, void *context)
{
    (void)seen, (void)context;
    return VERSHM_OK;
}

static vershm_status visit_client(const vershm_client *client, void *context)
{
    (void)client, (void)context;
    return VERSHM_OK;
}

static vershm_status visit_lock(const vershm_lock_info *lock, void *context)
{
    (void)lock, (void)context;
    return VERSHM_OK;
}

static vershm_status visit_contended(vershm_bytes key, uint64_t conflicts, void *context)
{
    (void)key, (void)conflicts, (void)context;
    return VERSHM_OK;
}

/* A call on a transaction gets one that has read the key. */
static struct arguments good_arguments(vershm *db, const struct call *call)
{
    struct arguments good = {
        .context = nonblocking_context(db),
        .key = vershm_str("key"),
        .read = {.key = vershm_str("key"), .buffer = buffer, .capacity = sizeof buffer},
        .begun = &begun,
        .path = temp_path("backup"),
        .body = write_in_txn,
        .visit = visit,
        .visit_record = visit_record,
        .key_size = &next_key_size,
        .visit_client = visit_client,
        .visit_lock = visit_lock,
        .visit_contended = visit_contended,
    };
    if (call->on_txn) {
        good.txn = begin(good.context);
        must_ok(vershm_txn_get(good.txn, good.key, buffer, sizeof buffer, NULL));
    }
    return good;
}

static void must_succeed(const struct call *call, struct arguments *with)
{
    must_give_at(__FILE__, __LINE__, call->name, call->make(with), VERSHM_OK);
    vershm_close(opened);
    opened = NULL;
}

Test(calls, each_succeeds_on_a_context)
{
    vershm *db = store_open();
    for_each_call (call) {
        put_text(db, "key", "1");
        struct arguments good = good_arguments(db, call);
        must_succeed(call, &good);
        must(strstr(vershm_context_error(good.context), "no call has failed"));
        vershm_close(good.context);
    }
    finish_unlocked(db);
}

Test(calls, each_gives_up_a_pending_call)
{
    vershm *db = store_open();
    vershm *holder = blocking_context(db);
    hold(holder, LOCKED_KEY);
    for_each_call (call) {
        put_text(db, "key", "1");
        struct arguments good = good_arguments(db, call);
        must_give(good.txn ? ask(good.txn, LOCKED_KEY, SHARED)
                           : vershm_delete(good.context, vershm_str(LOCKED_KEY), VERSHM_ANY, NULL),
                  VERSHM_PENDING);
        must_eq(count_waiting(db), 1);
        must_succeed(call, &good);
        must_say(count_waiting(db) == 0, "%s left the pending call queued", call->name);
        vershm_close(good.context);
    }
    vershm_close(holder);
    finish_unlocked(db);
}

struct failure {
    const struct call *call;
    struct arguments *with;
    vershm_status status;
    char text[KIB];
};

static void *fail_in_thread(void *context)
{
    struct failure *failure = context;
    failure->status = failure->call->make(failure->with);
    snprintf(failure->text, sizeof failure->text, "%s", vershm_last_error());
    return NULL;
}

/* The thread that made the call has gone by the time that the text is asked for. */
static vershm_status must_leave_its_text(const struct call *call, struct arguments *with)
{
    struct failure failure = {.call = call, .with = with};
    thread_join(thread_start(fail_in_thread, &failure));
    must_say(failure.status != VERSHM_OK, "%s did not fail", call->name);
    const char *kept = vershm_context_error(with->context);
    must_say(strcmp(kept, failure.text) == 0, "%s said \"%s\", but its context says \"%s\"",
             call->name, failure.text, kept);
    return failure.status;
}

Test(calls, each_leaves_its_failure_in_the_context)
{
    vershm *db = store_open();
    put_text(db, "key", "1");
    vershm *reader = store_open_read_only();
    for_each_call (call) {
        /* No argument can make this one fail. */
        if (call->make == make_vershm_txn_reset)
            continue;
        struct arguments good = good_arguments(reader, call);
        put_text(db, "key", "changed under the transaction");
        put_text(db, "key", "1");
        struct arguments bad = {.context = good.context,
                                .txn = good.txn,
                                .holder = good.context,
                                .flags = UINT32_MAX,
                                .observer = &(vershm_observer){0}};
        must_leave_its_text(call, &bad);
        vershm_close(bad.context);
    }
    vershm_close(reader);
    finish_unlocked(db);
}

Test(calls, each_is_refused_once_the_handle_is_closed)
{
    vershm *db = store_open();
    put_text(db, "key", "1");
    for_each_call (call) {
        vershm *brief = store_open();
        struct arguments good = good_arguments(brief, call);
        vershm_close(brief);
        must_give(call->on_txn ? call->make(&good) : must_leave_its_text(call, &good),
                  VERSHM_INVALID);
        vershm_close(good.context);
    }
    must_hold(db, "key", "1");
    finish_unlocked(db);
}

Test(calls, those_without_a_status_work_on_a_context_too)
{
    vershm *db = store_open();
    vershm *context = nonblocking_context(db);
    must_eq(vershm_store_id(context), vershm_store_id(db));
    must(!vershm_is_unlinked(context));
    must(vershm_deadlock_is_broken(context));
    must(vershm_context_sleep(context, VERSHM_FOREVER));
    vershm_txn *txn = hold(context, LOCKED_KEY);
    vershm_context_cancel(context);
    must_stay_locked(db);
    vershm_abort(txn);
    must_eq(remove(store_path()), 0);
    must(vershm_is_unlinked(context));

    finish_unlocked(db);
    must_eq(vershm_store_id(context), 0);
    must(!vershm_is_unlinked(context) && !vershm_deadlock_is_broken(context));
    must(vershm_context_sleep(context, VERSHM_FOREVER));
    vershm_context_cancel(context);
    vershm_close(context);
}

Test(calls, each_context_keeps_its_own_last_failure)
{
    vershm *db = store_open();
    vershm *one = blocking_context(db);
    vershm *other = blocking_context(db);
    put_text(one, "present", "1");
    must_give(vershm_get(one, vershm_str("absent"), NULL, 0, NULL), VERSHM_NOT_FOUND);
    must_give(vershm_put(other, vershm_str("present"), VALUE, 41, NULL), VERSHM_STALE);
    must_give(vershm_get(db, vershm_str("third"), NULL, 0, NULL), VERSHM_NOT_FOUND);
    put_text(one, "present", "2");
    const char *first = vershm_context_error(one);
    const char *second = vershm_context_error(other);
    must(strstr(first, "absent") && strstr(second, "present") && strstr(second, "41"));
    vershm_close(one);
    vershm_close(other);
    finish_unlocked(db);
}

Test(calls, bad_arguments_make_no_context)
{
    vershm *db = store_open();
    vershm *context = db;
    must_give(vershm_context_open(NULL, 0, 0, &context), VERSHM_INVALID);
    must(!context);
    must_give(vershm_context_open(db, 2, 0, &context), VERSHM_INVALID);
    must_give(vershm_context_open(db, 0, -2, &context), VERSHM_INVALID);
    must_give(vershm_context_open(db, 0, 0, NULL), VERSHM_INVALID);
    must(vershm_context_sleep(NULL, VERSHM_FOREVER) && vershm_context_sleep(db, VERSHM_FOREVER));
    vershm_context_cancel(NULL);
    vershm_context_cancel(db);
    must(strstr(vershm_context_error(db), "NULL") && strstr(vershm_context_error(NULL), "NULL"));
    finish_unlocked(db);
}

Test(calls, validation_finds_a_mix_of_states_and_leaves_the_transaction_open)
{
    vershm *db = store_open();
    vershm *context = blocking_context(db);
    vershm *users[] = {db, context};
    for (size_t i = 0; i < COUNT_OF(users); i++) {
        put_text(db, "read", "1");
        vershm_txn *txn = begin(users[i]);
        must_ok(vershm_txn_add(txn, vershm_str("read"), 1, 0, 100, VERSHM_NO_EXPIRY, NULL));
        must_ok(vershm_validate(txn));
        must_hold(db, "read", "1");
        put_text(db, "read", "5");
        must_give(vershm_validate(txn), VERSHM_CONFLICT);
        txn_put_text(txn, "written", "1");
        must_give(vershm_commit(txn), VERSHM_CONFLICT);
        must_give(vershm_validate(txn), VERSHM_INVALID);
    }
    vershm_close(context);
    finish_unlocked(db);
}
