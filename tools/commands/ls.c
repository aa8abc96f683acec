#include "base/alloc.h"
#include "base/message.h"
#include "base/output.h"
#include "base/terminal.h"
#include "base/text.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "views/listing.h"

#include <inttypes.h>
#include <stdlib.h>

/* A longer key pushes its own row out of line, not all of them. */
enum { MAX_KEY_COLUMNS = 56 };

static size_t key_columns(vershm_bytes key)
{
    char *text = escaped(key, ESCAPE_FIELD);
    size_t columns;
    fit_width(text, MAX_KEY_COLUMNS, &columns);
    free(text);
    return columns;
}

static void print_table(const struct listing *listing)
{
    size_t width = strlen("KEY");
    for (size_t i = 0; i < listing->count; i++) {
        size_t columns = key_columns(listing->rows[i].key);
        width = columns > width ? columns : width;
    }
    printf("%s%-*s %10s %9s%s\n", tint(TINT_BOLD), (int)width, "KEY", "VERSION", "SIZE",
           tint(TINT_NONE));
    for (size_t i = 0; i < listing->count && !output_failed(); i++) {
        const struct listing_row *row = &listing->rows[i];
        write_escaped(stdout, row->key, ESCAPE_FIELD);
        printf("%*s %10" PRIu64 " %9zu\n", (int)(width - key_columns(row->key)), "", row->version,
               row->size);
    }
}

static void print_line(const struct listing_row *row, bool json)
{
    if (json) {
        write_json_row(stdout, row);
        putchar('\n');
    } else {
        write_escaped(stdout, row->key, ESCAPE_FIELD);
        printf("\t%" PRIu64 "\t%zu\n", row->version, row->size);
    }
}

static void print_listing(const struct listing *listing, bool json)
{
    if (!json && on_terminal()) {
        print_table(listing);
        return;
    }
    for (size_t i = 0; i < listing->count && !output_failed(); i++)
        print_line(&listing->rows[i], json);
}

static int run_ls(const struct call *call)
{
    vershm *db = open_reader(call);
    struct listing listing;
    vershm_status status =
        listing_read(db, prefix_argument(call), vershm_str(""), SIZE_MAX, &listing);
    if (status == VERSHM_CANCELLED)
        out_of_memory();
    int code = report(status);
    vershm_close(db);
    if (code == CODE_DONE && listing.count > 0)
        print_listing(&listing, option_given(call, "json"));
    listing_free(&listing);
    return code;
}

const struct command ls_command = {
    .name = "ls",
    .usage = "STORE [PREFIX] [--json]",
    .summary = "List keys, with version and size",
    .details = "Lists the records whose keys begin with PREFIX, sorted bytewise by key. In a\n"
               "pipe, each line is key, version and size, parted by tabs. Control characters\n"
               "and backslashes in keys are escaped, so that a record is always one line.\n",
    .example = "vershm ls /dev/shm/shop book/\n",
    .options =
        (const struct option_spec[]){
            {.name = "json", .help = "One JSON object a line, with any expires_at_ms"}, {0}},
    .min_args = 1,
    .max_args = 2,
    .run = run_ls,
};
