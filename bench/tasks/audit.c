/* The scripts and the positions reached say what each record must hold, so the audit is exact: one
 * lost update, half transfer or dropped insert in any run fails it. */
#include "tasks/tasks.h"

#include <inttypes.h>

struct expectation {
    uint64_t counter;
    bool overwritten; /* By puts, whose order is unknown: any counter but 0. */
};

static void expect_step(struct expectation *expected, const struct shape *shape,
                        enum operation operation, const void *keys, uint64_t times)
{
    if (operation == OP_PUT)
        expected[record_id(shape, keys)].overwritten = true;
    else if (operation == OP_UPDATE || operation == OP_LOCKED_UPDATE)
        expected[record_id(shape, keys)].counter += times;
    else if (operation_is_transfer(operation))
        for (size_t i = 0; i < 2; i++)
            expected[record_id(shape, key_at(shape, keys, i))].counter +=
                times * (uint64_t)transfer_delta(i);
}

static void replay(const struct crew *crew, struct expectation *expected)
{
    for (unsigned index = 0; index < crew->size; index++) {
        const struct script *script = crew_seat(crew, index)->script;
        uint64_t done = crew_seat(crew, index)->position;
        for (uint64_t step = 0; step < MIN(done, script->steps); step++) {
            uint64_t times = done / script->steps + (step < done % script->steps);
            expect_step(expected, &crew->site.shape, script_operation(script, step),
                        script_keys(script, step), times);
        }
    }
}

static void audit_batch(struct worker *worker, const void *keys, size_t count,
                        const struct expectation *expected)
{
    const struct engine *engine = worker->crew->engine;
    const struct shape *shape = &worker->crew->site.shape;
    char values[BATCH_RECORDS * MAX_VALUE_SIZE];
    engine_get_many(engine, worker->store, shape, keys, count, values);
    for (size_t i = 0; i < count; i++) {
        uint64_t id = record_id(shape, key_at(shape, keys, i));
        const void *value = value_at(shape, values, i);
        uint64_t counter = value_counter(value);
        if (!value_is_whole(shape, value, id))
            die("%s: record %" PRIu64 " is torn", engine->title, id);
        if (expected[id].overwritten && counter == 0)
            die("%s: record %" PRIu64 " lost a put", engine->title, id);
        if (!expected[id].overwritten && counter != expected[id].counter)
            die("%s: record %" PRIu64 " counts %" PRId64 " and should count %" PRId64,
                engine->title, id, (int64_t)counter, (int64_t)expected[id].counter);
    }
}

static void audit_structure(struct worker *worker, uint64_t expected_records)
{
    const struct engine *engine = worker->crew->engine;
    uint64_t records = engine->count ? engine->count(worker->store) : expected_records;
    if (records != expected_records)
        die("%s: the store has %" PRIu64 " records and should have %" PRIu64, engine->title,
            records, expected_records);
    if (engine->scan && is_ordered(&worker->crew->site.shape))
        scan_audit(worker, expected_records);
    if (engine->check)
        engine->check(worker->store);
}

/* Returns the number of records that one worker's OP_INSERT_NEW steps have added. */
static uint64_t audit_new_records(struct worker *worker, unsigned index)
{
    const struct engine *engine = worker->crew->engine;
    const struct shape *shape = &worker->crew->site.shape;
    const struct seat *seat = crew_seat(worker->crew, index);
    uint64_t added = 0;
    for (uint64_t step = 0; is_ordered(shape) && step < seat->position; step++) {
        if (script_operation(seat->script, step) != OP_INSERT_NEW)
            continue;
        char key[MAX_KEY_SIZE], value[MAX_VALUE_SIZE];
        uint64_t id = new_record_id(shape, index, step);
        key_make(shape, key, id);
        engine->get(worker->store, key, value);
        if (!value_is_whole(shape, value, id) || value_counter(value) != step + 1)
            die("%s: record %" PRIu64 " is not as it was inserted", engine->title, id);
        added++;
    }
    return added;
}

void task_audit_loaded(struct worker *worker)
{
    /* Reads were checked as they went, and a walk of the largest stores would take minutes. */
    if (worker->crew->site.only_reads && worker->seat->position > 0)
        return;
    const struct shape *shape = &worker->crew->site.shape;
    struct expectation *expected = allocate(shape->records, sizeof *expected);
    replay(worker->crew, expected);
    for (uint64_t first = 0; first < shape->records; first += BATCH_RECORDS) {
        char keys[BATCH_RECORDS * MAX_KEY_SIZE];
        size_t count = keys_make_batch(shape, keys, first);
        audit_batch(worker, keys, count, expected);
    }
    free(expected);
    uint64_t records = shape->records;
    for (unsigned index = 0; index < worker->crew->size; index++)
        records += audit_new_records(worker, index);
    audit_structure(worker, records);
}

void task_audit_inserted(struct worker *worker)
{
    const struct crew *crew = worker->crew;
    struct expectation *expected = allocate(crew->site.shape.records, sizeof *expected);
    uint64_t inserted = 0;
    for (unsigned index = 0; index < crew->size; index++) {
        const struct seat *seat = crew_seat(crew, index);
        uint64_t first = index > 0 ? crew_seat(crew, index - 1)->end : 0;
        for (uint64_t step = first; step < seat->position; step++, inserted++)
            expected[record_id(&crew->site.shape, script_keys(seat->script, step))].counter =
                step + 1;
        for (uint64_t step = first; step < seat->position; step += BATCH_RECORDS)
            audit_batch(worker, script_keys(seat->script, step),
                        MIN(BATCH_RECORDS, seat->position - step), expected);
    }
    free(expected);
    audit_structure(worker, inserted);
}

void task_audit_empty(struct worker *worker)
{
    audit_structure(worker, 0);
}

void task_audit_cache(struct worker *worker)
{
    if (worker->crew->engine->check)
        worker->crew->engine->check(worker->store);
}
