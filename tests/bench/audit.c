/* An engine that cheats must fail the benchmark. Each of these is the floor with one call spoiled.
 */
#include "support.h"
#include "tasks/tasks.h"
#include "trial.h"

#include <fcntl.h>
#include <sys/wait.h>
#include <unistd.h>

#define STEPS 3000 /* More than the script has, so that it wraps. */

static const struct shape shape = {.records = 50, .key_size = 8, .value_size = 100};

static void run_and_audit(const struct engine *engine, enum operation operation)
{
    bool grows = operation == OP_INSERT;
    struct mix mix = {.operation = operation, .distribution = grows ? SHUFFLED : UNIFORM};
    struct script script;
    script_generate(&script, &mix, &shape, test_seed());
    struct site site = {.shape = shape};
    format_text(site.directory, sizeof site.directory, "%s/XXXXXX", test_dir());
    must(mkdtemp(site.directory) && rmdir(site.directory) == 0);
    struct crew crew;
    crew_hire(&crew, engine, &site, 1);
    crew_seat(&crew, 0)->script = &script;
    crew_seat(&crew, 0)->end = grows ? shape.records : STEPS;
    crew_do(&crew, 0, 1, grows ? task_create : task_create_loaded);
    turn_start(&(struct turn){.crew = &crew, .processes = 1}, task_run);
    crew_await(&crew, 0);
    crew_do(&crew, 0, 1, grows ? task_audit_inserted : task_audit_loaded);
    crew_dismiss(&crew);
    script_free(&script);
}

/* The benchmark fails by exit(), which must not run the handlers of the test's runner. */
static void leave_at_once(void)
{
    _exit(EXIT_FAILURE);
}

static void must_be_caught(const struct engine *cheat, enum operation operation, const char *charge)
{
    int log = open(temp_path("log"), O_RDWR | O_CREAT | O_TRUNC, 0600);
    pid_t pid = child_fork();
    if (pid == 0) {
        must(dup2(log, STDERR_FILENO) >= 0 && atexit(leave_at_once) == 0);
        run_and_audit(&engine_floor, operation);
        fputs("the honest engine passed\n", stderr);
        run_and_audit(cheat, operation);
        child_exit();
    }
    int status = child_wait(pid);
    char text[1024] = "";
    must(pread(log, text, sizeof text - 1, 0) >= 0);
    close(log);
    must_say(WIFEXITED(status) && WEXITSTATUS(status) == EXIT_FAILURE &&
                 strstr(text, "the honest engine passed") && strstr(text, charge),
             "status %d, and \"%s\" is not in: %s", status, charge, text);
}

/* True once in a worker's life. */
static bool time_to_cheat(void)
{
    static unsigned calls;
    return ++calls == 20;
}

static void update_losing_one(void *store, const void *key)
{
    if (!time_to_cheat())
        engine_floor.update(store, key);
}

Test(audit, catches_one_lost_update)
{
    struct engine cheat = engine_floor;
    cheat.update = update_losing_one;
    must_be_caught(&cheat, OP_UPDATE, "should count");
}

static void transfer_halving_one(void *store, const void *keys)
{
    if (time_to_cheat())
        engine_floor.update(store, key_at(&shape, keys, 1));
    else
        engine_floor.transfer(store, keys);
}

Test(audit, catches_half_a_transfer)
{
    struct engine cheat = engine_floor;
    cheat.transfer = transfer_halving_one;
    must_be_caught(&cheat, OP_TRANSFER, "should count");
}

static void get_tearing_one(void *store, const void *key, void *value)
{
    engine_floor.get(store, key, value);
    if (time_to_cheat())
        ((char *)value)[shape.value_size - 1] ^= 1;
}

Test(audit, catches_one_torn_read)
{
    struct engine cheat = engine_floor;
    cheat.get = get_tearing_one;
    must_be_caught(&cheat, OP_GET, "torn or foreign");
}

static void get_many_skipping_the_last(void *store, const void *keys, size_t count, void *values)
{
    engine_floor.get_many(store, keys, count - 1, values);
}

Test(audit, catches_a_short_batch)
{
    struct engine cheat = engine_floor;
    cheat.get_many = get_many_skipping_the_last;
    must_be_caught(&cheat, OP_GET_MANY, "torn or foreign");
}

static void put_ignoring_a_record(void *store, const void *key, const void *value)
{
    if (key_id(key) != 7)
        engine_floor.put(store, key, value);
}

Test(audit, catches_ignored_puts)
{
    struct engine cheat = engine_floor;
    cheat.put = put_ignoring_a_record;
    must_be_caught(&cheat, OP_PUT, "record 7 lost a put");
}

Test(audit, catches_a_dropped_insert)
{
    struct engine cheat = engine_floor;
    cheat.insert = put_ignoring_a_record;
    must_be_caught(&cheat, OP_INSERT, "record 7 is torn");
}

static uint64_t count_one_too_many(void *store)
{
    (void)store;
    return shape.records + 1;
}

Test(audit, catches_a_stray_record)
{
    struct engine cheat = engine_floor;
    cheat.count = count_one_too_many;
    must_be_caught(&cheat, OP_UPDATE, "has 51 records and should have 50");
}
