#include "workload.h"

#include "methods.h"

/* clang-format off */
#define SMALL(records) {records, 8, 100}
#define USUAL SMALL(100000)
#define LARGE {100000, 32, 1024}

#define ONLY(count) {1, {count}}
#define SCALING {3, {1, 2, 8}}
#define ONE_AND_TWO {2, {1, 2}}
#define CONTENDING {2, {2, 8}}

#define EVENLY(operation) {operation, 0, UNIFORM, 0}
#define YCSB(operation, get_percent) {operation, get_percent, ZIPFIAN, 0}
#define AMONG(records, operation) {operation, 0, UNIFORM, records}
#define EACH_ONCE {OP_INSERT, 0, SHUFFLED, 0}

const struct workload workloads[WORKLOAD_COUNT] = {
    {"get", "uniform get",
     TABLE_HEADLINE, &method_throughput, EVENLY(OP_GET), USUAL, SCALING},
    {"ycsb-a", "YCSB-A",
     TABLE_HEADLINE, &method_throughput, YCSB(OP_PUT, 50), USUAL, SCALING},
    {"update", "uniform read-modify-write",
     TABLE_HEADLINE, &method_throughput, EVENLY(OP_UPDATE), USUAL, SCALING},
    {"hot", "one hot record",
     TABLE_HEADLINE, &method_throughput, AMONG(1, OP_UPDATE), USUAL, SCALING},
    {"transfer", "crash-atomic transfer",
     TABLE_HEADLINE, &method_throughput, EVENLY(OP_TRANSFER), USUAL, SCALING},
    {"batch", "batched get, 1M records",
     TABLE_HEADLINE, &method_throughput, EVENLY(OP_GET_MANY), SMALL(1000000), SCALING},
    {"lock", "lock, update, commit",
     TABLE_HEADLINE, &method_throughput, EVENLY(OP_LOCKED_UPDATE), USUAL, SCALING},

    {"ycsb-b", "YCSB-B",
     TABLE_THROUGHPUT, &method_throughput, YCSB(OP_PUT, 95), USUAL, SCALING},
    {"ycsb-c", "YCSB-C",
     TABLE_THROUGHPUT, &method_throughput, YCSB(OP_GET, 100), USUAL, SCALING},
    {"ycsb-f", "YCSB-F",
     TABLE_THROUGHPUT, &method_throughput, YCSB(OP_UPDATE, 50), USUAL, SCALING},
    {"hot-lock", "one hot record, locked",
     TABLE_THROUGHPUT, &method_throughput, AMONG(1, OP_LOCKED_UPDATE), USUAL, CONTENDING},
    {"large-get", "uniform get, 1 KB values",
     TABLE_THROUGHPUT, &method_throughput, EVENLY(OP_GET), LARGE, ONE_AND_TWO},
    {"large-ycsb-a", "YCSB-A, 1 KB values",
     TABLE_THROUGHPUT, &method_throughput, YCSB(OP_PUT, 50), LARGE, ONE_AND_TWO},
    {"growth", "growing and emptying",
     TABLE_THROUGHPUT, &method_growth, EACH_ONCE, USUAL, ONE_AND_TWO},
    {"get-10m", "uniform get, 10M records",
     TABLE_THROUGHPUT, &method_throughput, EVENLY(OP_GET), SMALL(10000000), ONLY(1)},

    {"space", "1M records of 108 bytes",
     TABLE_SPACE, &method_space, EVENLY(OP_GET), SMALL(1000000), ONLY(1)},
    {"large-space", "100,000 records of 1056 bytes",
     TABLE_SPACE, &method_space, EVENLY(OP_GET), LARGE, ONLY(1)},

    {"get-latency", "uniform get",
     TABLE_LATENCY, &method_latency, EVENLY(OP_GET), USUAL, ONLY(2)},
    {"update-latency", "uniform read-modify-write",
     TABLE_LATENCY, &method_latency, EVENLY(OP_UPDATE), USUAL, ONLY(2)},
    {"insert-latency", "insert into a growing store",
     TABLE_LATENCY, &method_growth_latency, EACH_ONCE, SMALL(1000000), ONLY(1)},

    {"frozen", "YCSB-A",
     TABLE_FROZEN, &method_frozen, YCSB(OP_PUT, 50), USUAL, ONLY(2)},
    {"death", "from SIGKILL to a waiter's commit",
     TABLE_DEATH, &method_death, AMONG(1, OP_LOCKED_UPDATE), USUAL, ONLY(1)},
    {"shares", "one hot record, locked",
     TABLE_SHARES, &method_shares, AMONG(1, OP_LOCKED_UPDATE), USUAL, ONLY(8)},

    {"accounts-1000", "1000 accounts",
     TABLE_STRATEGIES, &method_strategies, AMONG(1000, OP_SLOW_TRANSFER), USUAL, CONTENDING},
    {"accounts-16", "16 accounts",
     TABLE_STRATEGIES, &method_strategies, AMONG(16, OP_SLOW_TRANSFER), USUAL, CONTENDING},
    {"accounts-2", "2 accounts",
     TABLE_STRATEGIES, &method_strategies, AMONG(2, OP_SLOW_TRANSFER), USUAL, CONTENDING},
    {"long", "one long among short, 2 accounts",
     TABLE_LONG, &method_long, AMONG(2, OP_SLOW_TRANSFER), USUAL, ONLY(2)},
};
/* clang-format on */
