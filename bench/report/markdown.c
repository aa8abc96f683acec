/* Tables are padded, so that they read as well in a terminal as on a page. */
#include "report/report.h"

#include "cache/load.h"

#include <inttypes.h>
#include <math.h>

#define MAX_COLUMNS (3 + ENGINE_COUNT)
#define TEXT_BYTES 96
#define EVEN_RATIO 1.1 /* Strategies closer than this are called even. */

struct line {
    char cells[MAX_COLUMNS][TEXT_BYTES];
    size_t length;
};

struct grid {
    struct line *lines; /* The first is the heading. */
    size_t length;
};

static struct grid grid_for(const struct report *report)
{
    return (struct grid){allocate(report->results.count + 1, sizeof(struct line)), 1};
}

#define append(line, ...) format_text((line)->cells[(line)->length++], TEXT_BYTES, __VA_ARGS__)

/* In characters of UTF-8. */
static int text_width(const char *text)
{
    int width = 0;
    for (; *text; text++)
        width += (*text & 0xc0) != 0x80;
    return width;
}

static void print_line(const struct line *line, const int *widths, FILE *file)
{
    for (size_t column = 0; column < line->length; column++) {
        const char *text = line->cells[column];
        int padding = widths[column] - text_width(text);
        fprintf(file, "| %*s%s%*s ", column > 0 ? padding : 0, "", text, column > 0 ? 0 : padding,
                "");
    }
    fputs("|\n", file);
}

static void print_and_free(struct grid *grid, FILE *file)
{
    int widths[MAX_COLUMNS] = {0};
    for (const struct line *line = grid->lines; line < grid->lines + grid->length; line++)
        for (size_t column = 0; column < line->length; column++)
            widths[column] = MAX(widths[column], text_width(line->cells[column]));
    print_line(&grid->lines[0], widths, file);
    for (size_t column = 0; column < grid->lines[0].length; column++) {
        fputc('|', file);
        for (int i = 0; i <= widths[column]; i++)
            fputc('-', file);
        fputc(column > 0 ? ':' : '-', file);
    }
    fputs("|\n", file);
    for (size_t i = 1; i < grid->length; i++)
        print_line(&grid->lines[i], widths, file);
    free(grid->lines);
}

static void append_cell(struct line *line, const struct cell *cell)
{
    struct summary summary = cell_summary(cell);
    if (cell->count == 0)
        append(line, "–");
    else if (cell->count == 1 || summary.median == 0)
        append(line, "%s", figure_of(summary.median).text);
    else
        append(line, "%s ±%.0f%%", figure_of(summary.median).text,
               100 * (summary.most - summary.least) / 2 / summary.median);
}

static void append_lead(struct line *line, const struct row *row)
{
    double lead = row_lead(row);
    if (isfinite(lead))
        append(line, "%s× %s", figure_of(lead).text, row_best(row, ROLE_PEER)->title);
    else
        append(line, "–");
}

struct columns {
    bool engines[ENGINE_COUNT];
    bool lead;
};

static struct columns columns_of(const struct results *results, enum table table)
{
    struct columns columns = {0};
    for (const struct row *row = results->rows; row < results->rows + results->count; row++) {
        if (row->name.table != table)
            continue;
        for (size_t i = 0; i < ENGINE_COUNT; i++)
            columns.engines[i] |= row->cells[i].count > 0;
        columns.lead |= isfinite(row_lead(row));
    }
    return columns;
}

static void print_table(const struct report *report, enum table table, FILE *file)
{
    static const char *const directions[] = {
        [HIGHER] = "; higher is better", [LOWER] = "; lower is better", [NEITHER] = ""};
    const struct results *results = &report->results;
    struct columns columns = columns_of(results, table);
    struct grid grid = grid_for(report);
    append(grid.lines, "workload");
    append(grid.lines, "processes");
    for (size_t i = 0; i < ENGINE_COUNT; i++)
        if (columns.engines[i])
            append(grid.lines, "%s", engines[i]->title);
    if (columns.lead)
        append(grid.lines, "lead over best peer");

    for (const struct row *row = results->rows; row < results->rows + results->count; row++) {
        if (row->name.table != table)
            continue;
        struct line *line = &grid.lines[grid.length++];
        append(line, "%s%s%s", row->name.title, row->name.detail[0] ? ": " : "", row->name.detail);
        append(line, "%u", row->name.processes);
        for (size_t i = 0; i < ENGINE_COUNT; i++)
            if (columns.engines[i])
                append_cell(line, &row->cells[i]);
        if (columns.lead)
            append_lead(line, row);
    }
    fprintf(file, "In %s%s.\n\n", tables[table].unit, directions[tables[table].better]);
    print_and_free(&grid, file);
}

static void append_leader(struct line *line, const struct row *row)
{
    double optimistic = row_median(row, &engine_optimistic);
    double pessimistic = row_median(row, &engine_pessimistic);
    const char *leader = (optimistic > pessimistic ? engine_optimistic : engine_pessimistic).title;
    double ratio = fmax(optimistic, pessimistic) / fmin(optimistic, pessimistic);
    if (isinf(ratio))
        append(line, "only %s", leader);
    else if (ratio >= EVEN_RATIO)
        append(line, "%s %s×", leader, figure_of(ratio).text);
    else
        append(line, "even");
}

static bool compares_strategies(const struct row *row)
{
    return row_best(row, ROLE_STRATEGY) && !isnan(row_median(row, &engine_optimistic)) &&
           !isnan(row_median(row, &engine_pessimistic));
}

static bool has_crossover(const struct report *report)
{
    for (size_t i = 0; i < report->results.count; i++)
        if (compares_strategies(&report->results.rows[i]))
            return true;
    return false;
}

/* One line for each workload and number of processes, one column for each amount of work. */
static void print_crossover(const struct report *report, FILE *file)
{
    const struct results *results = &report->results;
    struct grid grid = grid_for(report);
    append(grid.lines, "contention");
    append(grid.lines, "processes");
    const struct row_name *current = NULL;
    for (const struct row *row = results->rows; row < results->rows + results->count; row++) {
        if (!compares_strategies(row))
            continue;
        if (!current || strcmp(current->workload, row->name.workload) != 0 ||
            current->processes != row->name.processes) {
            current = &row->name;
            struct line *line = &grid.lines[grid.length++];
            append(line, "%s", current->title);
            append(line, "%u", current->processes);
        }
        if (grid.length == 2)
            append(grid.lines, "%s", row->name.detail);
        append_leader(&grid.lines[grid.length - 1], row);
    }
    fprintf(file,
            "Which of optimistic and pessimistic commits more, and by what factor; \"even\" is "
            "less than %.1f×.\n\n",
            EVEN_RATIO);
    print_and_free(&grid, file);
}

static void print_setup(const struct report *report, FILE *file)
{
    const struct options *options = report->options;
    fprintf(file, "- Machine: %s, %d cores, %s; stores %s. A clock read takes %.0f ns.\n",
            report->processor, report->cores, report->system,
            report->on_tmpfs ? "on tmpfs" : "on a disk", report->clock_read_ns);
    const char *before = "- Engines: ";
    for (size_t i = 0; i < ENGINE_COUNT; i++)
        if (report->versions[i]) {
            fprintf(file, "%s%s %s", before, engines[i]->title, report->versions[i]);
            before = ", ";
        }
    fprintf(file,
            "%s- Each figure: the median of %u run%s of %" PRIu64 " ms, ± half their range.\n",
            before[0] == ',' ? ".\n" : "", options->rounds, options->rounds == 1 ? "" : "s",
            options->duration_ns / NS_PER_MS);
    if (options->records)
        fprintf(file,
                "- Every store but a cache has %" PRIu64 " records, whatever a row's title says.\n",
                options->records);
    if (report_has_table(report, TABLE_CACHE) || report_has_table(report, TABLE_SURVIVAL))
        fprintf(file,
                "- Caches: %" PRIu64 " MiB each, for %d-byte keys that with their values total %d "
                "times that. Servers are timed one request at a time, and otherwise pipelined by "
                "%d.\n",
                options->cap_bytes / BYTES_PER_MIB, CACHE_KEY_SIZE, LOAD_TO_CAP, BATCH_RECORDS);
    for (size_t i = 0; i < WORKLOAD_COUNT; i++)
        if (report->skipped[i])
            fprintf(file, "- Skipped for want of room: %s.\n", workloads[i].name);
}

bool report_markdown_part(const struct report *report, const char *name, FILE *file)
{
    for (enum table table = 0; table < TABLE_COUNT; table++)
        if (strcmp(name, tables[table].name) == 0 && report_has_table(report, table)) {
            print_table(report, table, file);
            return true;
        }
    if (strcmp(name, "crossover") == 0 && has_crossover(report))
        print_crossover(report, file);
    else if (strcmp(name, "setup") == 0)
        print_setup(report, file);
    else
        return false;
    return true;
}

void report_markdown(const struct report *report, FILE *file)
{
    fputs("# vershm benchmark\n\n", file);
    print_setup(report, file);
    for (enum table table = 0; table < TABLE_COUNT; table++)
        if (report_has_table(report, table)) {
            fprintf(file, "\n## %s\n\n", tables[table].title);
            print_table(report, table, file);
        }
    if (has_crossover(report)) {
        fputs("\n## Crossover\n\n", file);
        print_crossover(report, file);
    }
}
