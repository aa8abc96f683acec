#include "workload.h"

#include "methods/methods.h"

/* clang-format off */
#define SMALL(records) {records, 8, 100, 0, PLAIN_KEYS}
#define USUAL SMALL(100000)
#define LARGE {100000, 32, 1024, 0, PLAIN_KEYS}
#define CACHED(least, most) {0, CACHE_KEY_SIZE, most, least, PLAIN_KEYS}
#define ORDERED(records) {records, TOKEN_KEY_SIZE, 100, 0, TOKENS}
#define ORDERED_AT_RANDOM(records) {records, TOKEN_KEY_SIZE, 100, 0, SHUFFLED_TOKENS}

#define ONLY(count) {1, {count}}
#define SCALING {3, {1, 2, 8}}
#define ONE_AND_TWO {2, {1, 2}}
#define CONTENDING {2, {2, 8}}

#define EVENLY(operation) {operation, 0, UNIFORM, 0}
#define YCSB(operation, get_percent) {operation, get_percent, ZIPFIAN, 0}
#define AMONG(records, operation) {operation, 0, UNIFORM, records}
#define EACH_ONCE {OP_INSERT, 0, SHUFFLED, 0}
#define GET_OR_FILL {0} /* Its methods have no script. */
#define JOBS EVENLY(OP_INSERT) /* Nor have these. It tells the peers that they will write. */

const struct workload workloads[WORKLOAD_COUNT] = {
    {"get", "uniform get",
     &method_throughput, EVENLY(OP_GET), USUAL, TABLE_HEADLINE, SCALING},
    {"ycsb-a", "YCSB-A",
     &method_throughput, YCSB(OP_PUT, 50), USUAL, TABLE_HEADLINE, SCALING},
    {"update", "uniform read-modify-write",
     &method_throughput, EVENLY(OP_UPDATE), USUAL, TABLE_HEADLINE, SCALING},
    {"hot", "one hot record",
     &method_throughput, AMONG(1, OP_UPDATE), USUAL, TABLE_HEADLINE, SCALING},
    {"transfer", "crash-atomic transfer",
     &method_throughput, EVENLY(OP_TRANSFER), USUAL, TABLE_HEADLINE, SCALING},
    {"batch", "batched get, 1M records",
     &method_throughput, EVENLY(OP_GET_MANY), SMALL(1000000), TABLE_HEADLINE, SCALING},
    {"lock", "lock, update, commit",
     &method_throughput, EVENLY(OP_LOCKED_UPDATE), USUAL, TABLE_HEADLINE, SCALING},

    {"ycsb-b", "YCSB-B",
     &method_throughput, YCSB(OP_PUT, 95), USUAL, TABLE_THROUGHPUT, SCALING},
    {"ycsb-c", "YCSB-C",
     &method_throughput, YCSB(OP_GET, 100), USUAL, TABLE_THROUGHPUT, SCALING},
    {"ycsb-f", "YCSB-F",
     &method_throughput, YCSB(OP_UPDATE, 50), USUAL, TABLE_THROUGHPUT, SCALING},
    {"hot-lock", "one hot record, locked",
     &method_throughput, AMONG(1, OP_LOCKED_UPDATE), USUAL, TABLE_THROUGHPUT, CONTENDING},
    {"large-get", "uniform get, 1 KB values",
     &method_throughput, EVENLY(OP_GET), LARGE, TABLE_THROUGHPUT, ONE_AND_TWO},
    {"large-ycsb-a", "YCSB-A, 1 KB values",
     &method_throughput, YCSB(OP_PUT, 50), LARGE, TABLE_THROUGHPUT, ONE_AND_TWO},
    {"growth", "growing and emptying",
     &method_growth, EACH_ONCE, USUAL, TABLE_THROUGHPUT, ONE_AND_TWO},
    {"get-10m", "uniform get, 10M records",
     &method_throughput, EVENLY(OP_GET), SMALL(10000000), TABLE_THROUGHPUT, ONLY(1)},

    {"space", "1M records of 108 bytes",
     &method_space, EVENLY(OP_GET), SMALL(1000000), TABLE_SPACE, ONLY(1)},
    {"large-space", "100,000 records of 1056 bytes",
     &method_space, EVENLY(OP_GET), LARGE, TABLE_SPACE, ONLY(1)},

    {"get-latency", "uniform get",
     &method_latency, EVENLY(OP_GET), USUAL, TABLE_LATENCY, ONLY(2)},
    {"update-latency", "uniform read-modify-write",
     &method_latency, EVENLY(OP_UPDATE), USUAL, TABLE_LATENCY, ONLY(2)},
    {"insert-latency", "insert into a growing store",
     &method_growth_latency, EACH_ONCE, SMALL(1000000), TABLE_LATENCY, ONLY(1)},

    {"frozen", "YCSB-A",
     &method_frozen, YCSB(OP_PUT, 50), USUAL, TABLE_FROZEN, ONLY(2)},
    {"death", "from SIGKILL to a waiter's commit",
     &method_death, AMONG(1, OP_LOCKED_UPDATE), USUAL, TABLE_DEATH, ONLY(1)},
    {"shares", "one hot record, locked",
     &method_shares, AMONG(1, OP_LOCKED_UPDATE), USUAL, TABLE_SHARES, ONLY(8)},

    {"accounts-1000", "1000 accounts",
     &method_strategies, AMONG(1000, OP_SLOW_TRANSFER), USUAL, TABLE_STRATEGIES, CONTENDING},
    {"accounts-16", "16 accounts",
     &method_strategies, AMONG(16, OP_SLOW_TRANSFER), USUAL, TABLE_STRATEGIES, CONTENDING},
    {"accounts-2", "2 accounts",
     &method_strategies, AMONG(2, OP_SLOW_TRANSFER), USUAL, TABLE_STRATEGIES, CONTENDING},
    {"long", "one long among short, 2 accounts",
     &method_long, AMONG(2, OP_SLOW_TRANSFER), USUAL, TABLE_LONG, ONLY(2)},

    {"cache-fixed", "100-byte values",
     &method_cache, GET_OR_FILL, CACHED(100, 100), TABLE_CACHE, ONE_AND_TWO},
    {"cache-mixed", "50 B to 8 KiB",
     &method_cache, GET_OR_FILL, CACHED(50, MAX_CACHE_VALUE_SIZE), TABLE_CACHE, ONE_AND_TWO},
    {"cache-scan", "100-byte values",
     &method_survival, GET_OR_FILL, CACHED(100, 100), TABLE_CACHE, ONLY(1)},

    {"ycsb-e", "YCSB-E",
     &method_throughput, YCSB(OP_INSERT_NEW, 95), ORDERED(100000), TABLE_ORDERED, SCALING},
    {"ycsb-e-1m", "YCSB-E, 1M records",
     &method_throughput, YCSB(OP_INSERT_NEW, 95), ORDERED(1000000), TABLE_ORDERED, SCALING},
    {"scan", "scan of 100",
     &method_throughput, EVENLY(OP_SCAN), ORDERED(100000), TABLE_ORDERED, ONE_AND_TWO},
    {"scan-1m", "scan of 100, 1M records",
     &method_throughput, EVENLY(OP_SCAN), ORDERED(1000000), TABLE_ORDERED, ONE_AND_TWO},
    {"token-growth", "growing and emptying",
     &method_growth, EACH_ONCE, ORDERED(100000), TABLE_ORDERED, ONE_AND_TWO},
    {"token-insert-1m", "insert, from 1M records on",
     &method_throughput, EVENLY(OP_INSERT_NEW), ORDERED_AT_RANDOM(1000000), TABLE_ORDERED,
     ONE_AND_TWO},
    {"token-get", "uniform get",
     &method_throughput, EVENLY(OP_GET), ORDERED(100000), TABLE_ORDERED, ONE_AND_TWO},
    {"token-get-1m", "uniform get, 1M records",
     &method_throughput, EVENLY(OP_GET), ORDERED(1000000), TABLE_ORDERED, ONE_AND_TWO},
    {"token-update", "uniform read-modify-write",
     &method_throughput, EVENLY(OP_UPDATE), ORDERED(100000), TABLE_ORDERED, ONE_AND_TWO},
    {"token-update-1m", "uniform read-modify-write, 1M records",
     &method_throughput, EVENLY(OP_UPDATE), ORDERED(1000000), TABLE_ORDERED, ONE_AND_TWO},
    {"token-space", "100,000 records",
     &method_footprint, EVENLY(OP_GET), ORDERED(100000), TABLE_ORDERED, ONLY(1)},
    {"token-space-1m", "1M records",
     &method_footprint, EVENLY(OP_GET), ORDERED(1000000), TABLE_ORDERED, ONLY(1)},
    {"random-space-1m", "1M records, peers loaded at random too",
     &method_footprint, EVENLY(OP_GET), ORDERED_AT_RANDOM(1000000), TABLE_ORDERED, ONLY(1)},
    {"jobs", "put, take and complete",
     &method_queue, JOBS, ORDERED(0), TABLE_ORDERED, SCALING},
    {"jobs-10m", "before and after 10M jobs",
     &method_aged_queue, JOBS, ORDERED(10000000), TABLE_ORDERED, ONLY(2)},
};
/* clang-format on */
