/* usage: first_program STORE
 * Prints what release 1.0's calls give it. Each struct that the library reads or fills ends where
 * the program's memory does, so a library that took it for a longer one would crash. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>
#include <vershm.h>

static void *copy_to_edge(const void *data, size_t size)
{
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    char *memory = mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED || mprotect(memory + page, page, PROT_NONE) != 0)
        exit(EXIT_FAILURE);
    return memcpy(memory + page - size, data, size);
}

#define at_edge(type, ...) ((type *)copy_to_edge(&(type)__VA_ARGS__, sizeof(type)))

static void expect(vershm_status status, vershm_status expected)
{
    if (status != expected) {
        fprintf(stderr, "%s: %s\n", vershm_strerror(status), vershm_last_error());
        exit(EXIT_FAILURE);
    }
}

static vershm_status book_seat(vershm_txn *txn, void *context)
{
    (void)context;
    vershm_status status = vershm_lock(txn, vershm_str("seat"), VERSHM_PESSIMISTIC_WRITE, 0);
    return status ? status : vershm_txn_put(txn, vershm_str("seat"), vershm_str("12A"), VERSHM_ANY);
}

static vershm_status print_record(vershm_bytes key, vershm_bytes value, uint64_t version,
                                  void *context)
{
    (void)context;
    printf("%.*s is %.*s at version %" PRIu64 "\n", (int)key.size, (const char *)key.data,
           (int)value.size, (const char *)value.data, version);
    return VERSHM_OK;
}

static void use_records(vershm *db)
{
    uint64_t version;
    int64_t runs;
    vershm_info *info = at_edge(vershm_info, {0, 0});
    expect(vershm_add(db, vershm_str("runs"), 1, 0, INT64_MAX, &runs), VERSHM_OK);
    expect(vershm_transact(db, book_seat, NULL, at_edge(vershm_retry, VERSHM_RETRY_INIT)),
           VERSHM_OK);
    expect(vershm_put(db, vershm_str("seat"), vershm_str("1B"), VERSHM_ABSENT, &version),
           VERSHM_STALE);
    expect(vershm_get(db, vershm_str("seat"), NULL, 0, info), VERSHM_TOO_SMALL);
    expect(vershm_delete(db, vershm_str("missing"), VERSHM_ANY, NULL), VERSHM_NOT_FOUND);
    printf("run %" PRId64 ": %zu bytes at version %" PRIu64 "\n", runs, info->size, version);
    expect(vershm_scan(db, vershm_str("seat"), print_record, NULL), VERSHM_OK);
}

static void inspect(vershm *db)
{
    vershm_stats *stats = at_edge(vershm_stats, VERSHM_STATS_INIT);
    expect(vershm_stat(db, VERSHM_STAT_QUICK, stats), VERSHM_OK);
    expect(vershm_stat(db, 0, stats), VERSHM_OK);
    printf("vershm_stats has %" PRIu32 " bytes\n", stats->struct_size);
    printf("%" PRIu64 " records, %" PRIu64 " clients, %" PRIu64 " commits, %" PRIu64
           " conflicts, %" PRIu64 " recoveries, %" PRIu64 " bytes at most\n",
           stats->records, stats->clients, stats->commits, stats->conflicts, stats->recoveries,
           stats->max_bytes);

    vershm_report *report = at_edge(vershm_report, VERSHM_REPORT_INIT);
    expect(vershm_check(db, at_edge(vershm_observer, VERSHM_OBSERVER_INIT), report), VERSHM_OK);
    printf("%" PRIu64 " records are intact\n", report->records);
}

int main(int argc, char **argv)
{
    if (argc != 2)
        return EXIT_FAILURE;
    vershm *db;
    vershm_options *options = at_edge(vershm_options, VERSHM_OPTIONS_INIT);
    options->max_size = VERSHM_MIN_STORE_SIZE;
    expect(vershm_open(argv[1], options, &db), VERSHM_OK);
    use_records(db);
    inspect(db);
    vershm_close(db);
    return EXIT_SUCCESS;
}
