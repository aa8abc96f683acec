#include "base/alloc.h"
#include "base/message.h"
#include "base/output.h"
#include "base/terminal.h"
#include "base/text.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "demo/race.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

enum { ALL_THE_MONEY = ACCOUNT_COUNT * OPENING_BALANCE };

static const struct round {
    const char *title;
    struct race_rules rules;
} rounds[] = {
    {"Unchecked: read a balance, write it back", {transfer_unchecked, false}},
    {"With versions: each transfer is one transaction", {transfer_checked, false}},
    {"The same, while workers are killed and frozen at random", {transfer_checked, true}},
};

/* The file is removed as soon as it is open, so that no way of ending leaves it behind. */
static int open_temporary_store(vershm **db)
{
    const char *parent = getenv("TMPDIR");
    if (!parent || !*parent)
        parent = access("/dev/shm", W_OK) == 0 ? "/dev/shm" : "/tmp";
    char directory[PATH_MAX];
    snprintf(directory, sizeof directory, "%s/vershm-demo-XXXXXX", parent);
    if (!mkdtemp(directory))
        return fail(CODE_SYSTEM, "cannot make a directory in %s: %s", parent, strerror(errno));
    char path[sizeof directory + sizeof "/bank"];
    snprintf(path, sizeof path, "%s/bank", directory);
    int code = report_file(vershm_open(path, NULL, db));
    unlink(path);
    rmdir(directory);
    return code;
}

/* A transfer is two updates. */
static uint64_t lost_updates(const struct race_result *result)
{
    uint64_t made = 2 * result->transfers;
    return made > result->books.updates ? made - result->books.updates : 0;
}

/* A worker may be killed after its commit but before its tally: each kill allows one more whole
 * transfer in the books. */
static bool balances(const struct race_result *result)
{
    const struct books *books = &result->books;
    return books->balance == ALL_THE_MONEY && lost_updates(result) == 0 &&
           books->updates % 2 == 0 && books->updates / 2 <= result->transfers + result->kills;
}

static void print_result(const struct race_rules *rules, const struct race_result *result)
{
    printf("   %s transfers, %s a second", label_count(result->transfers).text,
           label_count(result->transfers * 1000 / (uint64_t)result->elapsed_ms).text);
    if (rules->transfer == transfer_checked)
        printf(", %s conflicts retried", label_count(result->retries).text);
    if (rules->violent)
        printf("\n   %s killed, %s frozen; the others made %s transfers during the freezes",
               label_count(result->kills).text, label_count(result->freezes).text,
               label_count(result->transfers_while_frozen).text);
    printf("\n   %s%s updates lost; ", tint(balances(result) ? TINT_GOOD : TINT_BAD),
           label_count(lost_updates(result)).text);
    int64_t surplus = result->books.balance - ALL_THE_MONEY;
    if (surplus)
        printf("the bank is $%s %s", label_count((uint64_t)llabs(surplus)).text,
               surplus < 0 ? "short" : "over");
    else
        printf("the books %s", balances(result) ? "balance" : "do not match the transfers");
    printf("%s\n", tint(TINT_NONE));
}

static int print_check(vershm *db)
{
    vershm_report found = VERSHM_REPORT_INIT;
    int code = report(vershm_check(db, NULL, &found));
    if (code == CODE_DONE)
        printf("\nThe store checks clean: %s blocks accounted for, %s lost.\n",
               label_count(found.blocks_used + found.blocks_free + found.blocks_held).text,
               label_count(found.blocks_lost).text);
    return code;
}

static int run_rounds(vershm *db, int32_t duration_ms)
{
    printf("%d processes move money between the same %d accounts, which hold $%s in all.\n",
           WORKER_COUNT, ACCOUNT_COUNT, label_count(ALL_THE_MONEY).text);
    for (size_t i = 0; i < COUNT_OF(rounds); i++) {
        const struct race_rules *rules = &rounds[i].rules;
        printf("\n%s%zu. %s%s\n", tint(TINT_BOLD), i + 1, rounds[i].title, tint(TINT_NONE));
        fflush(stdout);
        if (output_failed())
            return CODE_DONE;
        struct race_result result;
        int code = race(db, rules, duration_ms, &result);
        if (code != CODE_DONE)
            return code;
        print_result(rules, &result);
        if (rules->transfer == transfer_checked && !balances(&result))
            return fail(CODE_BAD_STORE, "the books do not balance; this is a bug in vershm");
    }
    return print_check(db);
}

static int run_demo(const struct call *call)
{
    int32_t duration_ms = option_duration_ms(call, "duration", 1000);
    if (duration_ms == 0)
        usage_error(call->command, "--duration must be above 0");
    vershm *db = NULL;
    int code = open_temporary_store(&db);
    if (code == CODE_DONE)
        code = run_rounds(db, duration_ms);
    vershm_close(db);
    return code;
}

const struct command demo_command = {
    .name = "demo",
    .usage = "[--duration D]",
    .summary = "Race real processes on one bank, killing some",
    .details = "Processes move money between the same accounts in a temporary store: first with\n"
               "unchecked writes, which lose updates; then in transactions; then in transactions\n"
               "while they are killed and frozen. Every number is measured. Exits with 5 if the\n"
               "books of the last two rounds do not balance.\n",
    .example = "vershm demo\n",
    .options =
        (const struct option_spec[]){
            {.name = "duration", .value = "D", .help = "The length of each round (default: 1s)"},
            {0}},
    .run = run_demo,
};
