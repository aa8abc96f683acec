/* The whole input is read first: a slow pipe then holds no transaction open, and a commit that
 * loses a race can be tried again. */
#include "base/message.h"
#include "base/text.h"
#include "cmdline/arguments.h"
#include "commands/commands.h"
#include "formats/input.h"

#include <stdlib.h>
#include <unistd.h>

struct step {
    struct edit edit;
    uint64_t line;
};

struct batch {
    struct step *steps;
    size_t count;
    size_t capacity;
    /* What ended the last attempt before its commit, if anything did. */
    const struct step *failed;
    vershm_status failure;
    struct cause cause;
};

static void read_batch(struct input *input, struct batch *batch)
{
    struct edit edit = {0};
    while (input_next(input, &edit)) {
        if (batch->count == VERSHM_MAX_TXN_RECORDS) {
            char cause[100];
            snprintf(cause, sizeof cause,
                     "a transaction takes at most %d records; 'vershm load' takes any number",
                     VERSHM_MAX_TXN_RECORDS);
            input_refuse(input, CODE_USAGE, input->lines.number, cause);
            break;
        }
        struct step *steps =
            try_grow(batch->steps, &batch->capacity, batch->count + 1, sizeof *steps);
        if (!steps) {
            input_refuse(input, CODE_SYSTEM, input->lines.number, "out of memory");
            break;
        }
        batch->steps = steps;
        batch->steps[batch->count++] = (struct step){edit, input->lines.number};
        edit = (struct edit){0};
    }
    edit_free(&edit);
    progress_clear(&input->progress);
}

static vershm_status stage(vershm_txn *txn, const struct edit *edit)
{
    vershm_bytes key = buffer_bytes(&edit->key);
    vershm_bytes value = buffer_bytes(&edit->value);
    if (edit->ttl_ms != VERSHM_NO_EXPIRY)
        return vershm_txn_put_ttl(txn, key, value, edit->expected, edit->ttl_ms);
    if (!edit->deletes)
        return vershm_txn_put_until(txn, key, value, edit->expected, edit->expires_at_ms);
    /* Whoever needs the record to be there says so with if_version. */
    vershm_status status = vershm_txn_delete(txn, key, edit->expected);
    return status == VERSHM_NOT_FOUND ? VERSHM_OK : status;
}

static vershm_status stage_all(vershm_txn *txn, void *context)
{
    struct batch *batch = context;
    batch->failure = VERSHM_OK;
    for (size_t i = 0; i < batch->count; i++) {
        batch->failure = stage(txn, &batch->steps[i].edit);
        if (batch->failure != VERSHM_OK) {
            batch->failed = &batch->steps[i];
            snprintf(batch->cause.text, sizeof batch->cause.text, "%s", vershm_last_error());
            break;
        }
    }
    return batch->failure;
}

static void commit_batch(vershm *db, struct input *input, struct batch *batch)
{
    vershm_retry retry = VERSHM_RETRY_INIT;
    retry.escalate_after = 8; /* A large batch must finish beside a busy writer. */
    vershm_status status = vershm_transact(db, stage_all, batch, &retry);
    if (status == VERSHM_OK)
        return;
    if (status == batch->failure)
        input_refuse(input, code_of(status), batch->failed->line, batch->cause.text);
    else
        input_refuse(input, code_of(status), 0, vershm_last_error());
}

static int run_apply(const struct call *call)
{
    vershm *db = open_writer(call);
    struct input input;
    input_open(&input, call->args[1], DIALECT_APPLY);
    struct batch batch = {0};
    read_batch(&input, &batch);
    if (input.code == CODE_DONE)
        commit_batch(db, &input, &batch);
    input_close(&input, "nothing was written");
    if (input.code == CODE_DONE && isatty(STDERR_FILENO))
        say("applied %zu change%s", batch.count, plural(batch.count));
    for (size_t i = 0; i < batch.count; i++)
        edit_free(&batch.steps[i].edit);
    free(batch.steps);
    vershm_close(db);
    return input.code;
}

const struct command apply_command = {
    .name = "apply",
    .usage = "STORE [FILE]",
    .summary = "Commit JSON Lines as one transaction",
    .details =
        "Makes all of the changes in FILE, or in standard input, at one instant, or none.\n"
        "Each line has \"key\", then \"value\" or \"delete\":true, and optionally \"if_version\"\n"
        "(0: absent). Exits with 3 if a record is at another version. A value may come\n"
        "with \"ttl_ms\" or \"expires_at_ms\" (Unix time); otherwise it does not expire.\n",
    .example = "vershm apply /dev/shm/bank <<'END'\n"
               "{\"key\":\"alice\",\"value\":900,\"if_version\":1}\n"
               "{\"key\":\"bob\",\"value\":1100,\"if_version\":1}\n"
               "END\n",
    .options = (const struct option_spec[]){{TIMEOUT_OPTION}, {0}},
    .min_args = 1,
    .max_args = 2,
    .run = run_apply,
};
