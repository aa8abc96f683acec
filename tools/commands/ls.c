#include "base/alloc.h"
#include "base/message.h"
#include "base/output.h"
#include "base/terminal.h"
#include "base/text.h"
#include "cmdline/arguments.h"
#include "cmdline/options.h"
#include "commands/commands.h"
#include "formats/json.h"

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

/* For a terminal, where the widest key must be known before the first row is printed. */
struct table {
    vershm_record *rows; /* Their keys are copies. */
    size_t count;
    size_t capacity;
};

static vershm_status add_row(const vershm_record *record, void *context)
{
    struct table *table = context;
    table->rows = grow(table->rows, &table->capacity, table->count + 1, sizeof *table->rows);
    table->rows[table->count] = *record;
    table->rows[table->count++].key = bytes_copy(record->key);
    return VERSHM_OK;
}

static void print_table(const struct table *table)
{
    size_t width = strlen("KEY");
    for (size_t i = 0; i < table->count; i++) {
        size_t columns = key_columns(table->rows[i].key);
        width = columns > width ? columns : width;
    }
    printf("%s%-*s %10s %9s%s\n", tint(TINT_BOLD), (int)width, "KEY", "VERSION", "SIZE",
           tint(TINT_NONE));
    for (size_t i = 0; i < table->count && !output_failed(); i++) {
        const vershm_record *row = &table->rows[i];
        write_escaped(stdout, row->key, ESCAPE_FIELD);
        printf("%*s %10" PRIu64 " %9zu\n", (int)(width - key_columns(row->key)), "", row->version,
               row->value.size);
    }
}

static void table_free(struct table *table)
{
    for (size_t i = 0; i < table->count; i++)
        bytes_free(table->rows[i].key);
    free(table->rows);
}

static vershm_status print_line(const vershm_record *record, void *context)
{
    (void)context;
    write_escaped(stdout, record->key, ESCAPE_FIELD);
    printf("\t%" PRIu64 "\t%zu\n", record->version, record->value.size);
    return output_failed() ? VERSHM_CANCELLED : VERSHM_OK;
}

static vershm_status print_json(const vershm_record *record, void *context)
{
    (void)context;
    write_json_row(stdout, record, false);
    putchar('\n');
    return output_failed() ? VERSHM_CANCELLED : VERSHM_OK;
}

static int run_ls(const struct call *call)
{
    vershm_range range = range_arguments(call);
    range.flags |= VERSHM_KEYS_ONLY;
    vershm_record_visitor *visit = option_given(call, "json") ? print_json
                                   : on_terminal()            ? add_row
                                                              : print_line;
    vershm *db = open_reader(call);
    struct table table = {0};
    vershm_status status = vershm_scan_range(db, &range, visit, &table);
    int code = status == VERSHM_CANCELLED ? CODE_DONE : report(status);
    vershm_close(db);
    if (code == CODE_DONE && table.count > 0)
        print_table(&table);
    table_free(&table);
    return code;
}

const struct command ls_command = {
    .name = "ls",
    .usage = "STORE [PREFIX] [--json] [OPTION...]",
    .summary = "List keys, with version and size",
    .details = "Lists the records whose keys begin with PREFIX, sorted bytewise by key. In a\n"
               "pipe, each line is key, version and size, parted by tabs. Control characters\n"
               "and backslashes in keys are escaped, so that a record is always one line.\n"
               "Unless the store is ordered, even a short listing looks at every key.\n",
    .example = "vershm ls /dev/shm/shop book/\n"
               "vershm ls /dev/shm/shop order/ --reverse --limit 10\n",
    .options =
        (const struct option_spec[]){
            {.name = "json", .help = "One JSON object a line, with any expires_at_ms"},
            {FROM_OPTION},
            {TO_OPTION},
            {REVERSE_OPTION},
            {LIMIT_OPTION},
            {0},
        },
    .min_args = 1,
    .max_args = 2,
    .run = run_ls,
};
