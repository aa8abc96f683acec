/* What a worker can be told to do. */
#ifndef BENCH_TASKS_H
#define BENCH_TASKS_H

#include "crew.h"

/* store.c: the life of a store. Worker 0 creates it and is the last to close it. */

task task_create;
task task_create_loaded;
task task_open;
/* Maps every page that the store has in memory, so that no run measures the first touch of one. */
task task_prefault;
task task_weigh;
task task_close;

/* run.c: following the script. */

/* From the seat's position until its end or the board's stop, and for at least one step if there is
 * one. Every value read is checked. */
task task_run;
/* The same, with a clock read after each step. */
task task_run_timed;
/* Does the next step, a put, and stops with SIGSTOP at the moment that the engine reads the second
 * half of the value. Finishes the put when continued. */
task task_put_frozen;
/* Takes the lock of the next step's key and keeps it. */
task task_hold;

/* Not a task, but how each run begins: returns once all the workers of the turn have called it. */
void start_together(struct worker *worker);

/* The id of the record that a worker's OP_INSERT_NEW adds at this position. */
static inline uint64_t new_record_id(const struct shape *shape, unsigned index, uint64_t position)
{
    return shape->records + position * MAX_CREW + index;
}

/* scan.c: reading in order. Neither is a task. */

/* Scans from the key of one of the shape's own records, in a store that has all of them. Fails
 * unless the keys ascend, each value is whole, and none of those records is left out. */
void scan_and_check(const struct worker *worker, const void *from, size_t limit);
/* Fails unless a scan of the whole store finds this many records, in order and whole. */
void scan_audit(const struct worker *worker, uint64_t expected_records);

/* queue.c: the first half of the crew put jobs, and the rest take them. A crew of one does both in
 * turn. */

unsigned queue_producers(const struct crew *crew);
/* Producers go on until the seat's end or the board's stop, and takers until the queue is empty.
 * The conductor sets the board's `producing` first. Every job is checked, and so is their order if
 * there is one producer and one taker. */
task task_queue_run;
/* Fails unless every job that was put has been taken once, and nothing is left. */
task task_queue_audit;

/* cache.c: get-or-fill, for the requests of the seat's pass. Every value read is checked. */

/* One request at a time, until the pass ends or the board says stop. */
task task_cache_run;
/* In batches, if the engine has them: all the gets, and then the fills of those that missed. */
task task_cache_run_pipelined;
/* Only the gets. */
task task_cache_probe;
/* Times each fill, and after stopping the clock asks the engine whether it evicted. */
task task_cache_time_fills;
task task_cache_count;

/* audit.c: these fail unless the store holds just what the crew's steps should have left. */

/* A store that was loaded, and whose workers all began at position 0. */
task task_audit_loaded;
/* A store that was empty, and whose workers have each inserted a run of the script that ends at
 * their position and begins at the previous worker's end. */
task task_audit_inserted;
task task_audit_empty;
/* A cache may hold any of its records, so this is only the engine's own check. */
task task_audit_cache;

#endif
