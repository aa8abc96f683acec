/* Memory runs out: each allocation of each command fails in turn, once and from then on, and the
 * address space is limited at each size.
 *
 * The command then either does all that it would have done, or exits with 6, says so, and gives a
 * true account of what it wrote. The store is whole. */
#include "run.h"
#include "starver.h"

#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <termios.h>
#include <unistd.h>

struct scenario {
    const char *words[8];
    vershm_bytes input;
    bool on_terminal;
    bool takes_terminal; /* It reads the terminal too, and draws until q is typed. */
    bool beside_holder;  /* The key "locked" is locked meanwhile. */
    bool in_utf8;        /* Loading a locale takes more allocations than most commands make. */
    bool sampled;        /* Only the soak fails all of its many allocations. */
    bool varies;         /* Its output differs from run to run. */
    int code;            /* With memory enough. */
    size_t records;      /* How many of loaded_keys it writes one by one. */
};

static const char *const loaded_keys[] = {"first", "second", "third"};
static const struct scenario *current;
static struct starvation *plan;
static rlim_t address_limit;
static bool ordered;

/* The state of the working directory, in shared memory. */
static struct {
    uint64_t digest; /* Before any command. */
    bool changed;
} * files;

/* Files */

/* Commands run in a directory that holds "store" and "backup", and whatever they make. */
static void enter_directory(void)
{
    must(mkdir(temp_path("work"), 0700) == 0 && chdir(temp_path("work")) == 0);
    files = shared_alloc(sizeof *files);
    files->changed = true;
}

static void reset_files(void)
{
    DIR *directory = opendir(".");
    must(directory);
    for (const struct dirent *entry; (entry = readdir(directory));)
        must(entry->d_type == DT_DIR || unlink(entry->d_name) == 0);
    closedir(directory);
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= ordered ? VERSHM_ORDERED : 0;
    vershm *db = store_open_at("store", &options);
    put_text(db, "text", "caf\xc3\xa9 \"au lait\"\n");
    put_text(db, "bytes\xff", "\xff\xfe");
    put_text(db, "count", "41");
    put_text(db, "long", repeated('l', 20000));
    must_ok(vershm_put_until(db, BYTES("timed"), BYTES("v"), VERSHM_ANY, 32503680000000, NULL));
    must_ok(vershm_backup(db, "backup"));
    put_text(db, "later", "than the backup");
    vershm_close(db);
}

/* A sum, since a scan has no order. */
static vershm_status add_to_digest(vershm_bytes key, vershm_bytes value, uint64_t version,
                                   void *digest)
{
    rng mixer = {version};
    const vershm_bytes parts[] = {key, value};
    for (size_t part = 0; part < COUNT_OF(parts); part++) {
        for (size_t i = 0; i < parts[part].size; i++)
            mixer.state = mixer.state * 31 + ((const unsigned char *)parts[part].data)[i];
        mixer.state = rng_next(&mixer);
    }
    *(uint64_t *)digest += mixer.state;
    return VERSHM_OK;
}

struct digesting {
    vershm *db;
    uint64_t digest;
};

/* Only whether it expires counts, since a time to live gives another deadline in each run. */
static vershm_status add_record(vershm_bytes key, vershm_bytes value, uint64_t version,
                                void *context)
{
    struct digesting *digesting = context;
    int64_t ttl_ms;
    must_ok(vershm_ttl(digesting->db, key, &ttl_ms));
    return add_to_digest(key, value, 2 * version + (ttl_ms != VERSHM_NO_EXPIRY),
                         &digesting->digest);
}

/* Stands for the options and records of each store, which must be whole, and the size of each other
 * file. */
static uint64_t digest_of_files(void)
{
    uint64_t digest = 0;
    DIR *directory = opendir(".");
    must(directory);
    for (const struct dirent *entry; (entry = readdir(directory));) {
        if (entry->d_type == DT_DIR)
            continue;
        vershm_options options = VERSHM_OPTIONS_INIT;
        options.flags = VERSHM_RDONLY;
        vershm *db;
        uint64_t content = 0;
        vershm_status status = vershm_open(entry->d_name, &options, &db);
        if (status == VERSHM_OK) {
            vershm_stats stats = store_stats(db);
            struct digesting records = {db, stats.max_bytes + stats.flags};
            must_ok(vershm_scan(db, BYTES(""), add_record, &records));
            content = records.digest;
            store_finish(db);
        } else {
            must_give(status, VERSHM_INCOMPATIBLE);
            content = file_size(entry->d_name);
        }
        add_to_digest(vershm_str(entry->d_name), BYTES(""), content, &digest);
    }
    closedir(directory);
    return digest;
}

/* One run */

static void prepare(void)
{
    if (!current->in_utf8)
        setenv("LC_ALL", "C", true);
    if (current->takes_terminal)
        must_eq(dup2(STDOUT_FILENO, STDIN_FILENO), STDIN_FILENO);
    if (address_limit)
        must_eq(setrlimit(RLIMIT_AS, &(struct rlimit){address_limit, address_limit}), 0);
}

/* However it ends, it leaves the terminal as it was, and any message where it can be seen. */
static struct run finish_with_q(struct run started)
{
    must_eq(write(started.out_fd, "q\n", 2), 2);
    int terminal = dup(started.out_fd);
    must_ge(terminal, 0);
    struct run ended = finish(started);
    struct termios mode;
    must_eq(tcgetattr(terminal, &mode), 0);
    close(terminal);
    must((mode.c_lflag & ICANON) && (mode.c_lflag & ECHO));
    if (ended.code == 0)
        must_contain(ended.out, "holds key");
    if (strstr(ended.out, "\033[?1049h"))
        ended.out = must_contain(ended.out, "\033[?1049l");
    return ended;
}

struct outcome {
    struct run run;
    uint64_t digest_before;
    uint64_t digest;
};

static struct outcome run_scenario(const struct scenario *scenario)
{
    struct outcome outcome;
    if (files->changed) {
        reset_files();
        files->digest = digest_of_files();
    }
    outcome.digest_before = files->digest;
    vershm *db = scenario->beside_holder ? store_open_at("store", NULL) : NULL;
    vershm_txn *holder = db ? hold(db, "locked", VERSHM_PESSIMISTIC_WRITE) : NULL;
    current = scenario;
    struct setup setup = {.program = plan ? VERSHM_STARVED : NULL,
                          .input = scenario->input,
                          .on_terminal = scenario->on_terminal,
                          .prepare = prepare};
    struct run started = start_words(setup, scenario->words);
    outcome.run = scenario->takes_terminal ? finish_with_q(started) : finish(started);
    vershm_abort(holder);
    vershm_close(db);
    outcome.digest = digest_of_files();
    files->changed = outcome.digest != files->digest;
    return outcome;
}

/* The scan of a dump has an order of its own in each store. */
static bool has_same_lines(const char *text, const char *usual)
{
    for (const char *line = usual; *line; line += *line == '\n') {
        size_t size = strcspn(line, "\n");
        if (!memmem(text, strlen(text), line, size))
            return false;
        line += size;
    }
    return strlen(text) == strlen(usual);
}

/* Each line of these loads is one record. */
static bool load_is_as_told(const struct scenario *scenario, const char *message)
{
    const char *told = strstr(message, "(wrote ");
    size_t count = strtoul(told + strlen("(wrote "), NULL, 10);
    vershm *db = store_open_at("store", NULL);
    bool true_account = strstr(told, format("all before line %zu,", count + 1)) != NULL;
    for (size_t i = 0; i < scenario->records; i++) {
        vershm_status status = vershm_get(db, vershm_str(loaded_keys[i]), NULL, 0, NULL);
        true_account &= (status != VERSHM_NOT_FOUND) == (i < count);
    }
    vershm_close(db);
    return true_account;
}

static const char *judge(const struct scenario *scenario, const struct outcome *usual,
                         const struct outcome *outcome)
{
    const struct run *run = &outcome->run;
    const char *message = scenario->on_terminal ? run->out : run->err;
    if (run->code == scenario->code) {
        if (outcome->digest != usual->digest)
            return "wrote something else";
        if (!scenario->varies && !has_same_lines(run->out, usual->run.out))
            return "printed something else";
        bool alike = scenario->varies ? !*run->err == !*usual->run.err
                                      : strcmp(run->err, usual->run.err) == 0;
        return alike ? NULL : "said something else";
    }
    if (run->code != 6 || !strstr(message, "memory"))
        return "did not report a lack of memory";
    if (strstr(message, "(wrote "))
        return load_is_as_told(scenario, message) ? NULL : "gave a false account";
    if (strstr(message, "(the store was made)"))
        return outcome->digest == usual->digest ? NULL : "gave a false account";
    return outcome->digest == outcome->digest_before ? NULL : "wrote, and did not say so";
}

static const char *name_hardship(void)
{
    if (!plan)
        return format("ulimit -v %zu", (size_t)address_limit / KIB);
    return format("allocation %u failing%s", plan->target, plan->lasting ? " from then on" : "");
}

/* Returns whether the command got through. A child runs it, since each run leaves mappings behind
 * that would slow every later fork. */
static bool must_cope(const struct scenario *scenario, const struct outcome *usual)
{
    enum { GOT_THROUGH = 10, GAVE_UP };
    pid_t child = child_fork();
    if (child == 0) {
        struct outcome outcome = run_scenario(scenario);
        const char *fault = judge(scenario, usual, &outcome);
        must_say(!fault, "%s %s, with %s, %s: it gave %d, printed [%.300s] and said [%.2000s]",
                 scenario->words[0], scenario->words[1] ? scenario->words[1] : "", name_hardship(),
                 fault, outcome.run.code, outcome.run.out, outcome.run.err);
        _exit(outcome.run.code == scenario->code ? GOT_THROUGH : GAVE_UP);
    }
    int status = child_wait(child);
    must(WIFEXITED(status));
    must_lie_in(WEXITSTATUS(status), GOT_THROUGH, GAVE_UP);
    return WEXITSTATUS(status) == GOT_THROUGH;
}

static struct outcome run_unhindered(const struct scenario *scenario)
{
    struct outcome usual = run_scenario(scenario);
    must_say(usual.run.code == scenario->code, "%s gave %d: %s", scenario->words[0], usual.run.code,
             usual.run.err);
    return usual;
}

/* Each allocation in turn */

static uint32_t stride_for(const struct scenario *scenario, bool lasting)
{
    if (be_thorough())
        return 1;
    /* A lasting shortage takes the same first step as a single one. */
    if (scenario->sampled || lasting)
        return 5;
    return getenv("VERSHM_SAMPLE_FAULTS") ? 3 : 1;
}

static void sweep_one_way(const struct scenario *scenario, const struct outcome *usual,
                          bool lasting)
{
    /* All commands begin alike, so each sweep's sample starts one further on. */
    static uint64_t sweeps[2];
    uint32_t stride = stride_for(scenario, lasting);
    uint32_t first = 1 + (uint32_t)((test_seed() + sweeps[lasting]++) % stride);
    uint32_t target = first;
    for (;; target += stride) {
        starvation_arm(plan, target, lasting);
        must_cope(scenario, usual);
        if (plan->failed == 0)
            break;
    }
    must(target > first || (stride > 1 && !scenario->sampled)); /* It may make very few. */
}

static void sweep_allocations(const struct scenario *scenarios, size_t count)
{
    enter_directory();
    plan = starvation_new();
    /* glibc leaks where it meets a failure, which is harmless in a process about to end. */
    setenv("ASAN_OPTIONS", "detect_leaks=0", true);
    for (const struct scenario *scenario = scenarios; scenario < scenarios + count; scenario++) {
        plan->armed = false;
        plan->spares_curses = scenario->takes_terminal;
        struct outcome usual = run_unhindered(scenario);
        sweep_one_way(scenario, &usual, false);
        sweep_one_way(scenario, &usual, true);
    }
}

Test(memory, commands_on_one_record)
{
    const struct scenario scenarios[] = {
        {.words = {"put", "store", "new", "value"}},
        {.words = {"put", "store", "dGV4dA==", "-", "--base64-key"},
         .input = vershm_str(repeated('v', 100000))},
        {.words = {"put", "store", "text", "value", "--if-absent"}, .code = 3},
        {.words = {"put", "store", "locked", "value", "--timeout=0"},
         .beside_holder = true,
         .code = 4,
         .varies = true},
        {.words = {"get", "store", "long"}},
        {.words = {"get", "store", "text", "--json"}},
        {.words = {"get", "store", "missing"}, .code = 1},
        {.words = {"del", "store", "text"}},
        {.words = {"add", "store", "count", "1"}},
        {.words = {"put", "store", "new", "value", "--ttl=1y"}, .sampled = true},
        {.words = {"add", "store", "new", "1", "--ttl=1y"}, .sampled = true},
        {.words = {"touch", "store", "long", "--ttl=1y"}},
        {.words = {"del", "store", "--prefix=te"}},
        {.words = {"wait", "store", "count", "--version=7"}},
        {.words = {"lock", "store", "--key=text", "--name=job", "--", "echo", "ran"}},
    };
    sweep_allocations(scenarios, COUNT_OF(scenarios));
}

Test(memory, commands_that_look)
{
    const struct scenario scenarios[] = {
        {.words = {"ls", "store"}},
        {.words = {"ls", "store", "--json"}, .sampled = true},
        {.words = {"ls", "store"}, .on_terminal = true, .sampled = true},
        {.words = {"dump", "store"}},
        {.words = {"stat", "store", "--json"}, .varies = true},
        {.words = {"stat", "store", "--prometheus"}, .varies = true, .sampled = true},
        {.words = {"locks", "store"}, .beside_holder = true, .varies = true},
        {.words = {"get", "store", "text"}, .on_terminal = true, .in_utf8 = true, .sampled = true},
        {.words = {"locks", "store", "--json"},
         .beside_holder = true,
         .varies = true,
         .sampled = true},
        {.words = {"check", "store"}, .varies = true},
        {.words = {"--help"}},
        {.words = {"put", "store", "--if-absnet"}, .code = 2},
    };
    sweep_allocations(scenarios, COUNT_OF(scenarios));
}

Test(memory, take)
{
    const struct scenario scenarios[] = {
        {.words = {"take", "store", "long", "--", "true"}, .sampled = true},
    };
    ordered = true;
    sweep_allocations(scenarios, COUNT_OF(scenarios));
}

Test(memory, commands_that_make_files)
{
    const struct scenario scenarios[] = {
        {.words = {"create", "new"}},
        {.words = {"create", "store"}},
        {.words = {"create", "new", "--max-size=4M", "--evict"}, .sampled = true},
        {.words = {"create", "store", "--max-size=4M", "--evict"}, .code = 5, .sampled = true},
        {.words = {"convert", "store", "--max-size=4M", "--evict"}},
        {.words = {"trim", "store"}, .varies = true},
        {.words = {"backup", "store", "backup"}},
        {.words = {"backup", "store", "store"}, .code = 2, .varies = true},
        {.words = {"restore", "backup", "new"}},
        {.words = {"check", "store", "--salvage", "new"}},
    };
    sweep_allocations(scenarios, COUNT_OF(scenarios));
}

#define THREE_LINES                                                                 \
    "{\"key\":\"first\",\"value\":\"a string that outgrows the lexer's buffer\"}\n" \
    "{\"key\":\"second\",\"value\":{\"a\":[12345678901234567890,\"b\"]}}\n"         \
    "{\"key\":\"third\",\"value_base64\":\"//4=\",\"ttl_ms\":86400000}\n"

Test(memory, load)
{
    static const uint16_t wide[] = u"{\"key\":\"first\",\"value\":1}\n";
    const struct scenario scenarios[] = {
        {.words = {"load", "store"}, .input = BYTES(THREE_LINES), .records = 3},
        {.words = {"load", "store"},
         .input = BYTES("{\"key\":\"first\",\"value\":1}\n{\"key\":\"second\",\"value\":[1,}\n"),
         .records = 2,
         .sampled = true,
         .code = 2},
        {.words = {"load", "store"},
         .input = vershm_mem(wide, sizeof wide - 2),
         .records = 1,
         .sampled = true},
    };
    sweep_allocations(scenarios, COUNT_OF(scenarios));
}

Test(memory, apply)
{
    const struct scenario scenarios[] = {
        {.words = {"apply", "store"},
         .input = BYTES(THREE_LINES "{\"key\":\"text\",\"delete\":true}\n")},
        {.words = {"apply", "store"},
         .input = BYTES("{\"key\":\"text\",\"value\":1,\"if_version\":7}\n"),
         .code = 3},
    };
    sweep_allocations(scenarios, COUNT_OF(scenarios));
}

Test(memory, demo)
{
    setenv("TMPDIR", temp_path("work"), true);
    sweep_allocations(
        &(struct scenario){.words = {"demo", "--duration=1ms"}, .varies = true, .sampled = true},
        1);
}

static const struct scenario top = {
    .words = {"top", "store"},
    .on_terminal = true,
    .takes_terminal = true,
    .beside_holder = true,
    .varies = true,
    .sampled = true,
};

/* ncurses is spared: top makes sure of room for it beforehand, which the limits below try. */
Test(memory, top)
{
    sweep_allocations(&top, 1);
}

/* What COMMAND leaves behind when it is killed must not outlive the locks. */
Test(memory, lock_ends_descendants_without_any)
{
    vershm *db = store_open();
    plan = starvation_new();
    struct run locker = start_with(
        ((struct setup){.program = VERSHM_STARVED, .input_stays_open = true}), "lock", STORE,
        "--name=job", "--", "sh", "-c", "sleep 100 & echo $!; read line; kill -KILL $$");
    await_until(strchr(text_of(locker.out_fd), '\n'));
    pid_t descendant = (pid_t)strtol(text_of(locker.out_fd), NULL, 10);
    starvation_arm(plan, 1, true);
    int code = finish(locker).code;
    bool gone = is_gone(descendant);
    if (!gone)
        kill(descendant, SIGKILL);
    must(gone);
    must_eq(code, 128 + SIGKILL);
    store_finish(db);
}

/* A limit on the address space */

enum { BIG_STRING_SIZE = 2200000 };

/* The least limit, to a page, under which the dynamic loader gets as far as main(). */
static rlim_t least_limit(void)
{
    static const struct scenario version = {.words = {"--version"}};
    current = &version;
    rlim_t too_little = 2 * MIB;
    rlim_t enough = 64 * MIB;
    while (enough - too_little > 4 * KIB) {
        address_limit = (too_little + enough) / 2;
        int code = run_after(prepare, "--version").code;
        *(code == 0 || code == 6 ? &enough : &too_little) = address_limit;
    }
    address_limit = 0;
    return enough + 64 * KIB; /* The layout is random. */
}

/* Homes in on the least limit that lets the command through, since just below it the last thing to
 * need memory fails. Then tries those below, a step apart. */
static void sweep_limits(const struct scenario *scenario, rlim_t step)
{
    static rlim_t least;
    if (!least)
        least = least_limit();
    address_limit = 0;
    struct outcome usual = run_unhindered(scenario);
    rlim_t too_little = least;
    rlim_t enough = least + 64 * MIB;
    while (enough - too_little > 16 * KIB) {
        address_limit = (too_little + enough) / 2;
        *(must_cope(scenario, &usual) ? &enough : &too_little) = address_limit;
    }
    must(too_little > least && enough < least + 64 * MIB);
    for (address_limit = least + test_seed() % step; address_limit < enough; address_limit += step)
        must_cope(scenario, &usual);
}

static const char *big_lines(void)
{
    return format("{\"key\":\"first\",\"value\":1}\n{\"key\":\"second\",\"value\":\"%s\"}\n",
                  repeated('x', BIG_STRING_SIZE));
}

Test(memory, big_string_under_each_limit, .init = need_address_limits)
{
    vershm_bytes input = vershm_str(big_lines());
    enter_directory();
    sweep_limits(&(struct scenario){.words = {"load", "store"}, .input = input, .records = 2},
                 be_thorough() ? 50 * KIB : 500 * KIB);
    if (!be_thorough())
        return;
    sweep_limits(&(struct scenario){.words = {"apply", "store"}, .input = input}, 50 * KIB);
    sweep_limits(&(struct scenario){.words = {"put", "store", "k", "-"}, .input = input}, 50 * KIB);
}

/* The parser's stack must not have to grow when there is no room left. */
Test(memory, deep_value_under_each_limit, .init = need_address_limits)
{
    enum { DEPTH = 2040 };
    /* The spaces use up the room that opening the store needs only for a moment. */
    const char *line = format("{\"key\":\"first\",%s\"value\":%s%s}\n", repeated(' ', 5 * MIB),
                              repeated('[', DEPTH), repeated(']', DEPTH));
    enter_directory();
    sweep_limits(&(struct scenario){.words = {"load", "store"}, .input = vershm_str(line)},
                 be_thorough() ? 16 * KIB : 4 * MIB);
}

Test(memory, top_under_each_limit, .init = need_address_limits)
{
    enter_directory();
    sweep_limits(&top, be_thorough() ? 8 * KIB : MIB);
}
