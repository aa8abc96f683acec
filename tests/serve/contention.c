/* HTTP clients and native processes on the same records. */
#include "harness.h"

#include <jansson.h>
#include <stdio.h>
#include <unistd.h>

enum { CLIENTS = 32, CURL_ROUNDS = 3, RAW_CLIENTS = 8, RAW_ROUNDS = 100 };

struct race {
    vershm *db;
    counter have_read, native_writes, saved, refused;
    atomic_bool over;
    atomic_uint created, deleted;
};

static struct race *race_new(vershm *db)
{
    struct race *race = shared_alloc(sizeof *race);
    race->db = db;
    return race;
}

/* The count in the last response, plus one. */
static const char *successor(void)
{
    return text("%ld", strtol(response.body, NULL, 10) + 1);
}

static bool count_outcome(struct race *race, int status)
{
    must_say(status == 200 || status == 412, "status %d", status);
    counter_raise(status == 200 ? &race->saved : &race->refused);
    return status == 200;
}

static uint32_t outcomes(const struct race *race)
{
    return counter_read(&race->saved) + counter_read(&race->refused);
}

/* Joins in after the clients' first round, and then keeps pace with them on any machine. */
static void count_natively(unsigned clients, void *context)
{
    struct race *race = context;
    await_until(outcomes(race) >= clients);
    must_eq(counter_read(&race->saved), 1);
    while (!atomic_load(&race->over)) {
        if (outcomes(race) - clients >= 4 * counter_read(&race->native_writes)) {
            must_ok(vershm_add(race->db, vershm_str("n"), 1, 0, INT64_MAX, NULL));
            counter_raise(&race->native_writes);
        } else {
            sleep_us(500);
        }
    }
}

/* In the first round all have read the same version, so exactly one may win. */
static void await_first_reads(struct race *race, unsigned clients)
{
    counter_raise(&race->have_read);
    counter_await(&race->have_read, clients);
}

static void check_count(unsigned clients, child_main *count)
{
    vershm *db = serve_new_store();
    struct race *race = race_new(db);
    put_text(db, "n", "0");
    pid_t native = child_start(count_natively, clients, race);
    children_run(clients, count, race);
    atomic_store(&race->over, true);
    child_join(native);
    uint32_t writes = counter_read(&race->saved) + counter_read(&race->native_writes);
    must_eq(must_hold(db, "n", text("%" PRIu32, writes)), writes + 1);
    serve_finish(db);
}

/* A fixed number of rounds: a curl takes so long to start that most of them are lost. */
static void count_with_curl(unsigned index, void *context)
{
    struct race *race = context;
    rng random = rng_new(index);
    for (unsigned round = 0; round < CURL_ROUNDS; round++) {
        if (round > 0)
            sleep_ms((int64_t)rng_below(&random, 500));
        must_eq(http("GET", "/records/n"), 200);
        await_first_reads(race, CLIENTS);
        count_outcome(race,
                      put("/records/n", successor(), "-H", text("If-Match: %s", header("ETag"))));
        counter_await(&race->native_writes, 1);
    }
}

Test(contention, curl_clients_beside_a_native_writer_lose_no_update)
{
    check_count(CLIENTS, count_with_curl);
}

static void count_over_one_connection(unsigned index, void *context)
{
    (void)index;
    struct race *race = context;
    int fd = raw_connect();
    for (unsigned saved = 0; saved < RAW_ROUNDS;) {
        raw_request(fd, "GET", "/records/n", "", "");
        must_eq(raw_receive(fd), 200);
        await_first_reads(race, RAW_CLIENTS);
        raw_request(fd, "PUT", "/records/n", text("If-Match: %s\r\n", header("ETag")), successor());
        saved += count_outcome(race, raw_receive(fd));
        counter_await(&race->native_writes, 1);
    }
    close(fd);
}

Test(contention, fast_clients_beside_a_native_writer_lose_no_update)
{
    check_count(RAW_CLIENTS, count_over_one_connection);
}

static void patch_own_fields(unsigned index, void *context)
{
    (void)context;
    int fd = raw_connect();
    for (unsigned round = 0; round < RAW_ROUNDS / 4; round++) {
        raw_request(fd, "PATCH", "/records/k", MERGE_PATCH "\r\n",
                    text("{\"%u.%u\":true}", index, round));
        must_eq(raw_receive(fd), 200);
    }
    close(fd);
}

Test(contention, concurrent_patches_of_different_fields_all_survive)
{
    vershm *db = store_open();
    server_start("--port", "0", "--retry-timeout", "1m");
    put_text(db, "k", "{}");
    children_run(RAW_CLIENTS, patch_own_fields, NULL);
    must_eq(http("GET", "/records/k"), 200);
    json_t *merged = json_loads(response.body, 0, NULL);
    must_eq(json_object_size(merged), RAW_CLIENTS * (RAW_ROUNDS / 4));
    json_decref(merged);
    serve_finish(db);
}

static void create_and_delete(unsigned index, void *context)
{
    struct race *race = context;
    int fd = raw_connect();
    for (unsigned round = index; round < index + RAW_ROUNDS; round++) {
        raw_request(fd, round % 2 ? "PUT" : "DELETE", "/records/k", "", "");
        int status = raw_receive(fd);
        must(round % 2 ? status == 200 || status == 201 : status == 204 || status == 404);
        atomic_fetch_add(&race->created, status == 201);
        atomic_fetch_add(&race->deleted, status == 204);
    }
    close(fd);
}

Test(contention, each_creation_is_reported_once)
{
    vershm *db = store_open();
    server_start("--port", "0", "--retry-timeout", "1m");
    struct race *race = race_new(db);
    children_run(RAW_CLIENTS, create_and_delete, race);
    must_eq(race->created - race->deleted, store_stats(db).records);
    serve_finish(db);
}

/* Sends a write that passes its check and then has to wait, and changes the record meanwhile. */
static int overtake(vershm *db, const char *method, const char *headers, const char *value)
{
    put_text(db, "k", "{\"a\":1}");
    vershm_txn *txn = lock_record(db, "k");
    int fd = raw_connect();
    raw_request(fd, method, "/records/k", text("%s" MERGE_PATCH "\r\n", headers), "{\"b\":2}");
    await_queued(db, server.pid);
    if (value)
        must_ok(vershm_txn_put(txn, vershm_str("k"), vershm_str(value), VERSHM_ANY));
    else
        must_ok(vershm_txn_delete(txn, vershm_str("k"), VERSHM_ANY));
    must_ok(vershm_commit(txn));
    int status = raw_receive(fd);
    close(fd);
    return status;
}

Test(contention, the_check_and_the_write_are_one_step)
{
    vershm *db = store_open();
    server_start("--port", "0", "--lock-timeout", "1m", "--retry-timeout", "0");
    must_refuse(overtake(db, "PUT", "If-Match: \"1\"\r\n", "2"), 412, "version 2");
    must_be_text(header("ETag"), etag(db, 2));
    must_refuse(overtake(db, "PATCH", "If-Match: \"3\"\r\n", "4"), 412, "version 4");
    must_refuse(overtake(db, "DELETE", "If-Match: \"5\"\r\n", "6"), 412, "version 6");
    must_hold(db, "k", "6");
    must_eq(overtake(db, "PUT", "If-Match: \"7\", \"8\"\r\n", "8"), 200);
    must_eq(overtake(db, "PATCH", "", "{\"c\":3}"), 200);
    must_hold(db, "k", "{\"c\":3,\"b\":2}");
    must_refuse(overtake(db, "PUT", "If-Match: *\r\n", NULL), 412, "no such record");
    must_refuse(overtake(db, "PATCH", "", NULL), 404, "no such record");
    must_refuse(overtake(db, "DELETE", "", NULL), 404, "no such record");
    must_eq(overtake(db, "PUT", "", NULL), 201);
    serve_finish(db);
}

Test(contention, a_lock_held_past_the_timeout_gives_423)
{
    vershm *db = store_open();
    server_start("--port", "0", "--lock-timeout", "20ms");
    put_text(db, "k", "{}");
    vershm_txn *txn = lock_record(db, "k");
    must_refuse(put("/records/k", "1"), 423, text("%d", (int)getpid()));
    must_refuse(patch("/records/k", "1"), 423, "\"k\"");
    must_refuse(http("DELETE", "/records/k"), 423, "\"k\"");
    vershm_abort(txn);
    must_eq(must_hold(db, "k", "{}"), 1);
    serve_finish(db);
}

static vershm_status count_waiter(const vershm_lock_info *lock, void *count)
{
    *(unsigned *)count += lock->waiting;
    return VERSHM_OK;
}

static unsigned waiters(vershm *db)
{
    unsigned count = 0;
    must_ok(vershm_list_locks(db, count_waiter, &count));
    return count;
}

Test(contention, requests_that_wait_for_a_lock_stall_no_others)
{
    vershm *db = store_open();
    server_start("--port", "0", "--lock-timeout", "1m", "--retry-timeout", "1m");
    put_text(db, "k", "old");
    vershm_txn *txn = lock_record(db, "k");
    int fds[CLIENTS];
    for (size_t i = 0; i < CLIENTS; i++) {
        fds[i] = raw_connect();
        raw_request(fds[i], "PUT", "/records/k", "", "new");
    }
    await_until(waiters(db) == CLIENTS);
    must_eq(http("GET", "/records/k"), 200);
    must_be_text(response.body, "old");
    must_eq(put("/records/other", "v"), 201);
    vershm_abort(txn);
    for (size_t i = 0; i < CLIENTS; i++) {
        must_eq(raw_receive(fds[i]), 200);
        close(fds[i]);
    }
    must_eq(must_hold(db, "k", "new"), CLIENTS + 1);
    await_until(store_stats(db).clients == 1); /* A closed connection gives its slot back. */
    serve_finish(db);
}

/* A document that takes far longer to patch than to write. */
static void rewrite_without_pause(unsigned index, void *context)
{
    (void)index;
    struct race *race = context;
    static char zeros[64 * KIB];
    for (size_t i = 1; i < sizeof zeros; i++)
        zeros[i] = i % 2 ? '0' : ',';
    zeros[0] = '[';
    zeros[sizeof zeros - 2] = ']';
    zeros[sizeof zeros - 1] = '\0';
    while (!atomic_load(&race->over)) {
        put_text(race->db, "k", zeros);
        counter_raise(&race->native_writes);
    }
}

Test(contention, a_patch_that_keeps_losing_gives_409)
{
    vershm *db = store_open();
    server_start("--port", "0", "--retry-timeout", "50ms");
    struct race *race = race_new(db);
    pid_t writer = child_start(rewrite_without_pause, 0, race);
    counter_await(&race->native_writes, 1);
    await_until(patch("/records/k", "{}") != 200);
    must_refuse(response.status, 409, "tries in 50 ms");
    atomic_store(&race->over, true);
    child_join(writer);
    serve_finish(db);
}
