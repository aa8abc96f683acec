/* memcached, as a cache only: a private server on a unix socket, with no network port. Its limit
 * covers the items, and its hash table comes on top. It keeps no CAS values, which lets the usual
 * record fit a smaller slab class. */
#include "basics.h"
#include "engines/server.h"

#include <inttypes.h>
#include <libmemcached/memcached.h>

#define SERVER "memcached"

struct store {
    memcached_st *direct;    /* Waits for each answer. */
    memcached_st *pipelined; /* Buffers its sets, and asks for no answer to them. */
    memcached_result_st result;
    pid_t server; /* 0 in all but the creator. */
    size_t key_size;
};

static const char *version(void)
{
    static char text[32];
    if (!server_version(SERVER " --version", SERVER " ", text, sizeof text))
        die("cannot run " SERVER ": install it, or leave it out of --engines");
    return text;
}

static void must(const memcached_st *connection, memcached_return_t code)
{
    if (code != MEMCACHED_SUCCESS && code != MEMCACHED_BUFFERED)
        die("memcached: %s", memcached_strerror(connection, code));
}

static pid_t start_server(const struct site *site, const char *socket_path)
{
    char cap_mib[24];
    format_text(cap_mib, sizeof cap_mib, "%" PRIu64, site->cap_bytes / BYTES_PER_MIB);
    /* Root must name a user to run as. For anyone else that option is ignored. */
    return server_start(site, (const char *[]){SERVER, "--unix-socket", socket_path, "--unix-mask",
                                               "600", "--memory-limit", cap_mib, "--disable-cas",
                                               "--user", "root", NULL});
}

static memcached_st *connect_to_server(const char *socket_path, bool pipelined)
{
    memcached_st *connection = memcached_create(NULL);
    if (!connection)
        die("memcached: no memory for a connection");
    must(connection, memcached_server_add_unix_socket(connection, socket_path));
    must(connection, memcached_behavior_set(connection, MEMCACHED_BEHAVIOR_NOREPLY, pipelined));
    must(connection,
         memcached_behavior_set(connection, MEMCACHED_BEHAVIOR_BUFFER_REQUESTS, pipelined));
    return connection;
}

static void *store_open(const struct site *site, bool create)
{
    struct store *store = allocate(1, sizeof *store);
    store->key_size = site->shape.key_size;
    struct sockaddr_un address = server_address(site);
    if (create)
        store->server = start_server(site, address.sun_path);
    store->direct = connect_to_server(address.sun_path, false);
    store->pipelined = connect_to_server(address.sun_path, true);
    memcached_result_create(store->direct, &store->result);
    return store;
}

static void store_close(void *handle)
{
    struct store *store = handle;
    memcached_result_free(&store->result);
    memcached_free(store->direct);
    memcached_free(store->pipelined);
    server_stop(store->server);
    free(store);
}

static void fetch_over(struct store *store, memcached_st *connection, struct entry *entries,
                       size_t count)
{
    const char *keys[BATCH_RECORDS];
    size_t key_sizes[BATCH_RECORDS];
    for (size_t i = 0; i < count; i++) {
        keys[i] = entries[i].key;
        key_sizes[i] = store->key_size;
        entries[i].found_size = 0;
    }
    must(connection, memcached_mget(connection, keys, key_sizes, count));
    /* Only the hits are answered, in the order in which they were asked for. */
    memcached_return_t code;
    for (size_t i = 0; memcached_fetch_result(connection, &store->result, &code); i++) {
        const char *key = memcached_result_key_value(&store->result);
        while (i < count && memcmp(entries[i].key, key, store->key_size) != 0)
            i++;
        if (i == count)
            die("memcached: an answer fits no request");
        entry_found(&entries[i], memcached_result_value(&store->result),
                    memcached_result_length(&store->result));
    }
    if (code != MEMCACHED_END && code != MEMCACHED_NOTFOUND)
        must(connection, code);
}

static void fill_over(const struct store *store, memcached_st *connection,
                      const struct entry *entry)
{
    must(connection,
         memcached_set(connection, entry->key, store->key_size, entry->value, entry->size, 0, 0));
}

static void fetch(void *handle, struct entry *entry)
{
    struct store *store = handle;
    fetch_over(store, store->direct, entry, 1);
}

static void fill(void *handle, const struct entry *entry)
{
    struct store *store = handle;
    fill_over(store, store->direct, entry);
}

static void fetch_many(void *handle, struct entry *entries, size_t count)
{
    struct store *store = handle;
    fetch_over(store, store->pipelined, entries, count);
}

static void fill_many(void *handle, const struct entry *entries, size_t count)
{
    struct store *store = handle;
    for (size_t i = 0; i < count; i++)
        fill_over(store, store->pipelined, &entries[i]);
    must(store->pipelined, memcached_flush_buffers(store->pipelined));
}

static uint64_t count(void *handle)
{
    struct store *store = handle;
    memcached_return_t code;
    memcached_stat_st *stats = memcached_stat(store->direct, NULL, &code);
    must(store->direct, code);
    uint64_t records = stats->curr_items;
    memcached_stat_free(store->direct, stats);
    return records;
}

const struct engine engine_memcached = {
    .name = "memcached",
    .title = "memcached",
    .role = ROLE_PEER,
    .version = version,
    .open = store_open,
    .close = store_close,
    .count = count,
    .fetch = fetch,
    .fill = fill,
    .fetch_many = fetch_many,
    .fill_many = fill_many,
};
