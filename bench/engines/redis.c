/* Redis: a private server on a unix socket, with no TCP port and no persistence. Every operation is
 * one round trip: batches are MGET, and updates and transfers are a script, not WATCH and MULTI. */
#include "basics.h"
#include "engines/engine.h"

#include <hiredis.h>
#include <signal.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#define SERVER "redis-server"
#define START_PAUSE_NS NS_PER_MS
#define START_ATTEMPTS 30000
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
    int argument_count;
    const char *arguments[MAX_ARGUMENTS];
    size_t argument_sizes[MAX_ARGUMENTS];
};

static const char *version(void)
{
    static char text[32];
    FILE *output = popen(SERVER " --version", "r");
    if (!output || fscanf(output, "%*s server v=%31s", text) != 1)
        die("cannot run " SERVER ": install it, or leave redis out of --engines");
    pclose(output);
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

/* Sends the arguments that were pushed. The caller frees the reply. */
static redisReply *call(struct store *store, int reply_type)
{
    redisReply *reply = redisCommandArgv(store->connection, store->argument_count, store->arguments,
                                         store->argument_sizes);
    store->argument_count = 0;
    if (!reply)
        die("Redis: %s", store->connection->errstr);
    if (reply->type != reply_type)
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
    pid_t pid = fork_bound();
    if (pid != 0)
        return pid;
    execlp(SERVER, SERVER, "--port", "0", "--unixsocket", socket_path, "--unixsocketperm", "600",
           "--dir", site->directory, "--save", "", "--appendonly", "no", "--latency-tracking", "no",
           "--logfile", "/dev/null", (char *)NULL);
    die_errno("cannot run " SERVER);
}

static redisContext *connect_to_server(const char *socket_path, pid_t starting)
{
    for (unsigned attempt = 1;; attempt++) {
        redisContext *connection = redisConnectUnix(socket_path);
        if (connection && !connection->err)
            return connection;
        if (!connection || !starting || attempt == START_ATTEMPTS ||
            waitpid(starting, NULL, WNOHANG) != 0)
            die("Redis: no server answers at %s", socket_path);
        redisFree(connection);
        sleep_ns(START_PAUSE_NS);
    }
}

static void *store_open(const struct site *site, bool create)
{
    struct store *store = allocate(1, sizeof *store);
    store->shape = site->shape;
    struct sockaddr_un address;
    format_text(address.sun_path, sizeof address.sun_path, "%s/socket", site->directory);
    if (create)
        store->server = start_server(site, address.sun_path);
    store->connection = connect_to_server(address.sun_path, store->server);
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
    if (store->server) {
        kill(store->server, SIGKILL); /* It has nothing to save. */
        waitpid(store->server, NULL, 0);
    }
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

static uint64_t count(void *handle)
{
    push_text(handle, "DBSIZE");
    return call_for_integer(handle);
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
    .count = count,
    .memory_bytes = memory_bytes,
};
