#include "base/message.h"
#include "base/output.h"
#include "base/terminal.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "formats/json.h"
#include "views/lock_tree.h"

#include <inttypes.h>
#include <stdlib.h>

static const char *json_bool(bool value)
{
    return value ? "true" : "false";
}

static void print_json(const struct lock_row *row)
{
    const vershm_client *client = &row->client;
    putchar('{');
    write_json_bytes(stdout, "key", row->key);
    printf(",\"advisory\":%s,\"mode\":\"%s\",\"waiting\":%s,\"pid\":%" PRId32 ",",
           json_bool(row->advisory), lock_mode_name(row), json_bool(row->waiting), client->pid);
    write_json_bytes(stdout, "command", client_command(client));
    printf(",\"client\":%" PRIu32 ",\"duration_ms\":%" PRIu64 ",\"stopped\":%s}\n", client->id,
           row->duration_ms, client->foreign ? "null" : json_bool(client->stopped));
}

static void print_text(const struct lock_row *row)
{
    enum tint shade = row->client.stopped ? TINT_BAD : row->waiting ? TINT_WARNING : TINT_NONE;
    char *text = lock_row_text(row, ESCAPE_FIELD);
    printf("%s%s%s\n", tint(shade), text, tint(TINT_NONE));
    free(text);
}

static int run_locks(const struct call *call)
{
    bool json = option_given(call, "json");
    vershm *db = open_reader(call);
    struct lock_tree tree;
    int code = report(lock_tree_read(db, &tree));
    vershm_close(db);
    if (code == CODE_DONE && tree.count == 0 && !json && on_terminal())
        say("no locks are held");
    for (size_t i = 0; i < tree.count && code == CODE_DONE && !output_failed(); i++)
        (json ? print_json : print_text)(&tree.rows[i]);
    lock_tree_free(&tree);
    return code;
}

const struct command locks_command = {
    .name = "locks",
    .usage = "STORE [--json]",
    .summary = "Show who holds and who waits for what",
    .details = "Prints a tree. Under each held lock come those who wait for it, and under each\n"
               "waiter the locks that it holds meanwhile. A line gives the PID, the command's\n"
               "name, whether it is stopped, the key, the mode and for how long.\n",
    .example = "vershm locks /dev/shm/shop\n",
    .options =
        (const struct option_spec[]){
            {.name = "json", .help = "One JSON object for each lock or wait"}, {0}},
    .min_args = 1,
    .max_args = 1,
    .run = run_locks,
};
