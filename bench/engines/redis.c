/* Redis: a private server on a unix socket, with no TCP port and no persistence. Every operation is
 * one round trip: batches are MGET, and updates and transfers are a script, not WATCH and MULTI.
 * As a cache it has allkeys-lru, and its limit covers all that it allocates. A queue is a list,
 * which forgets a job as it hands it out. */
#include "basics.h"
#include "engines/server.h"

#include <hiredis.h>
#include <inttypes.h>

#define SERVER "redis-server"
#define QUEUE "jobs"
#define MAX_ARGUMENTS (1 + 2 * BATCH_RECORDS)

/* Adds ARGV[i] to both counters of the value at KEYS[i]. */
static const char add_script[] =
    "for i, key in ipairs(KEYS) do\n"
    "  local value = redis.call('GET', key)\n"
    "  local counter = struct.pack('i8', struct.unpack('i8', value, 9) + ARGV[i])\n"
    "  redis.call('SET', key, value:sub(1, 8) .. counter .. value:sub(17, -9) .. counter)\n"
    "end\n"
    "return 1\n";

struct store {
    redisContext *connection;
    pid_t server; /* 0 in all but the creator. */
    char script_hash[41];
    struct shape shape;
    bool is_queue;
    int argument_count;
    const char *arguments[MAX_ARGUMENTS];
    size_t argument_sizes[MAX_ARGUMENTS];
};

static const char *version(void)
{
    static char text[32];
    if (!server_version(SERVER " --version", " v=", text, sizeof text))
        die("cannot run " SERVER ": install it, or leave redis out of --engines");
    return text;
}

static void push(struct store *store, const void *argument, size_t size)
{
    store->arguments[store->argument_count] = argument;
    store->argument_sizes[store->argument_count++] = size;
}

static void push_text(struct store *store, const char *text)
{
    push(store, text, strlen(text));
}

static void push_keys(struct store *store, const void *keys, size_t count)
{
    for (size_t i = 0; i < count; i++)
        push(store, key_at(&store->shape, keys, i), store->shape.key_size);
}

/* Sends the arguments that were pushed. The caller frees the reply. A string may be nil. */
static redisReply *call(struct store *store, int reply_type)
{
    redisReply *reply = redisCommandArgv(store->connection, store->argument_count, store->arguments,
                                         store->argument_sizes);
    store->argument_count = 0;
    if (!reply)
        die("Redis: %s", store->connection->errstr);
    bool is_miss = reply->type == REDIS_REPLY_NIL && reply_type == REDIS_REPLY_STRING;
    if (reply->type != reply_type && !is_miss)
        die("Redis: %s", reply->type == REDIS_REPLY_ERROR ? reply->str : "unexpected reply");
    return reply;
}

static uint64_t call_for_integer(struct store *store)
{
    redisReply *reply = call(store, REDIS_REPLY_INTEGER);
    uint64_t integer = (uint64_t)reply->integer;
    freeReplyObject(reply);
    return integer;
}

static pid_t start_server(const struct site *site, const char *socket_path)
{
    char cap_bytes[24]; /* To Redis too, 0 means no limit. */
    format_text(cap_bytes, sizeof cap_bytes, "%" PRIu64, site->cap_bytes);
    /* clang-format off */
    return server_start(site, (const char *[]){
        SERVER, "--port", "0", "--unixsocket", socket_path, "--unixsocketperm", "600",
        "--dir", site->directory, "--save", "", "--appendonly", "no", "--latency-tracking", "no",
        "--logfile", "/dev/null", "--maxmemory", cap_bytes,
        "--maxmemory-policy", site->cap_bytes ? "allkeys-lru" : "noeviction", NULL});
    /* clang-format on */
}

static void *store_open(const struct site *site, bool create)
{
    struct store *store = allocate(1, sizeof *store);
    store->shape = site->shape;
    store->is_queue = site->is_queue;
    struct sockaddr_un address = server_address(site);
    if (create)
        store->server = start_server(site, address.sun_path);
    store->connection = redisConnectUnix(address.sun_path);
    if (!store->connection || store->connection->err)
        die("Redis: no server answers at %s", address.sun_path);
    push_text(store, "SCRIPT");
    push_text(store, "LOAD");
    push_text(store, add_script);
    redisReply *reply = call(store, REDIS_REPLY_STRING);
    format_text(store->script_hash, sizeof store->script_hash, "%s", reply->str);
    freeReplyObject(reply);
    return store;
}

static void store_close(void *handle)
{
    struct store *store = handle;
    redisFree(store->connection);
    server_stop(store->server);
    free(store);
}

static void copy_out(const struct store *store, const redisReply *reply, void *value)
{
    if (reply->type != REDIS_REPLY_STRING || reply->len != store->shape.value_size)
        die("Redis: a record is missing or has the wrong size");
    memcpy(value, reply->str, store->shape.value_size);
}

static void get(void *handle, const void *key, void *value)
{
    push_text(handle, "GET");
    push_keys(handle, key, 1);
    redisReply *reply = call(handle, REDIS_REPLY_STRING);
    copy_out(handle, reply, value);
    freeReplyObject(reply);
}

static void get_many(void *handle, const void *keys, size_t count, void *values)
{
    struct store *store = handle;
    push_text(store, "MGET");
    push_keys(store, keys, count);
    redisReply *reply = call(store, REDIS_REPLY_ARRAY);
    for (size_t i = 0; i < count; i++)
        copy_out(store, reply->element[i], value_at(&store->shape, values, i));
    freeReplyObject(reply);
}

static void write_records(struct store *store, const char *command, const void *keys, size_t count,
                          const void *values)
{
    push_text(store, command);
    for (size_t i = 0; i < count; i++) {
        push_keys(store, key_at(&store->shape, keys, i), 1);
        push(store, value_at(&store->shape, (void *)values, i), store->shape.value_size);
    }
    freeReplyObject(call(store, REDIS_REPLY_STATUS));
}

static void put(void *handle, const void *key, const void *value)
{
    write_records(handle, "SET", key, 1, value);
}

static void load(void *handle, const void *keys, size_t count, void *values)
{
    write_records(handle, "MSET", keys, count, values);
}

static void remove_record(void *handle, const void *key)
{
    push_text(handle, "DEL");
    push_keys(handle, key, 1);
    if (call_for_integer(handle) != 1)
        die("Redis: a record to delete is missing");
}

static void add(struct store *store, const void *keys, size_t count)
{
    push_text(store, "EVALSHA");
    push_text(store, store->script_hash);
    push_text(store, count == 2 ? "2" : "1");
    push_keys(store, keys, count);
    if (count == 2)
        push_text(store, "-1");
    push_text(store, "1");
    call_for_integer(store);
}

static void update(void *handle, const void *key)
{
    add(handle, key, 1);
}

static void transfer(void *handle, const void *keys)
{
    add(handle, keys, 2);
}

static void enqueue(void *handle, const void *job)
{
    struct store *store = handle;
    push_text(store, "RPUSH");
    push_text(store, QUEUE);
    push(store, job, store->shape.value_size);
    call_for_integer(store);
}

static void dequeue(void *handle, void *job)
{
    push_text(handle, "BLPOP");
    push_text(handle, QUEUE);
    push_text(handle, "0");
    redisReply *reply = call(handle, REDIS_REPLY_ARRAY);
    copy_out(handle, reply->element[1], job);
    freeReplyObject(reply);
}

static void take_answer(struct entry *entry, const redisReply *reply)
{
    if (reply->type == REDIS_REPLY_NIL)
        entry->found_size = 0;
    else
        entry_found(entry, reply->str, reply->len);
}

static void fetch(void *handle, struct entry *entry)
{
    push_text(handle, "GET");
    push_keys(handle, entry->key, 1);
    redisReply *reply = call(handle, REDIS_REPLY_STRING);
    take_answer(entry, reply);
    freeReplyObject(reply);
}

static void fetch_many(void *handle, struct entry *entries, size_t count)
{
    push_text(handle, "MGET");
    for (size_t i = 0; i < count; i++)
        push_keys(handle, entries[i].key, 1);
    redisReply *reply = call(handle, REDIS_REPLY_ARRAY);
    for (size_t i = 0; i < count; i++)
        take_answer(&entries[i], reply->element[i]);
    freeReplyObject(reply);
}

static void write_entries(struct store *store, const char *command, const struct entry *entries,
                          size_t count)
{
    push_text(store, command);
    for (size_t i = 0; i < count; i++) {
        push_keys(store, entries[i].key, 1);
        push(store, entries[i].value, entries[i].size);
    }
    freeReplyObject(call(store, REDIS_REPLY_STATUS));
}

static void fill(void *handle, const struct entry *entry)
{
    write_entries(handle, "SET", entry, 1);
}

static void fill_many(void *handle, const struct entry *entries, size_t count)
{
    write_entries(handle, "MSET", entries, count);
}

static uint64_t count(void *handle)
{
    struct store *store = handle;
    push_text(store, store->is_queue ? "LLEN" : "DBSIZE");
    if (store->is_queue)
        push_text(store, QUEUE);
    return call_for_integer(store);
}

static uint64_t memory_bytes(void *handle)
{
    static const char label[] = "used_memory:";
    push_text(handle, "INFO");
    push_text(handle, "memory");
    redisReply *reply = call(handle, REDIS_REPLY_STRING);
    const char *line = strstr(reply->str, label);
    if (!line)
        die("Redis: INFO does not give used_memory");
    uint64_t bytes = strtoull(line + strlen(label), NULL, 10);
    freeReplyObject(reply);
    return bytes;
}

const struct engine engine_redis = {
    .name = "redis",
    .title = "Redis",
    .role = ROLE_PEER,
    .version = version,
    .open = store_open,
    .close = store_close,
    .get = get,
    .get_many = get_many,
    .put = put,
    .update = update,
    .locked_update = update,
    .transfer = transfer,
    .insert = put,
    .load = load,
    .remove = remove_record,
    .enqueue = enqueue,
    .dequeue = dequeue,
    .fetch = fetch,
    .fill = fill,
    .fetch_many = fetch_many,
    .fill_many = fill_many,
    .count = count,
    .memory_bytes = memory_bytes,
};
