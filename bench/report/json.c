/* Everything that was measured, each sample included. */
#include "report/report.h"

#include <jansson.h>
#include <math.h>

/* Jansson gives NULL or -1 when it runs out of memory, and passes a NULL on. */
static void must(int code)
{
    if (code != 0)
        die("cannot build the JSON");
}

static json_t *cell_json(const struct cell *cell)
{
    json_t *samples = json_array();
    for (unsigned i = 0; i < cell->count; i++)
        must(json_array_append_new(samples, json_real(cell->samples[i])));
    struct summary summary = cell_summary(cell);
    return json_pack("{sf sf sf so}", "median", summary.median, "min", summary.least, "max",
                     summary.most, "samples", samples);
}

static json_t *row_json(const struct row *row)
{
    static const char *const directions[] = {
        [HIGHER] = "higher", [LOWER] = "lower", [NEITHER] = NULL};
    json_t *cells = json_object();
    for (size_t i = 0; i < ENGINE_COUNT; i++)
        if (row->cells[i].count > 0)
            must(json_object_set_new(cells, engines[i]->name, cell_json(&row->cells[i])));
    const struct table_info *table = &tables[row->name.table];
    const struct engine *peer = row_best(row, ROLE_PEER);
    double lead = row_lead(row);
    return json_pack(
        "{ss ss ss ss si ss ss? so ss? so}", "table", table->name, "workload", row->name.workload,
        "title", row->name.title, "detail", row->name.detail, "processes", (int)row->name.processes,
        "unit", table->unit, "better", directions[table->better], "engines", cells, "best_peer",
        peer ? peer->name : NULL, "lead", isfinite(lead) ? json_real(lead) : json_null());
}

static json_t *machine_json(const struct report *report)
{
    return json_pack("{ss si ss sb sf}", "processor", report->processor, "cores", report->cores,
                     "system", report->system, "tmpfs", report->on_tmpfs, "clock_read_ns",
                     report->clock_read_ns);
}

static json_t *options_json(const struct options *options)
{
    return json_pack("{sI si sI so sI}", "duration_ms",
                     (json_int_t)(options->duration_ns / NS_PER_MS), "rounds", (int)options->rounds,
                     "seed", (json_int_t)options->seed, "records",
                     options->records ? json_integer((json_int_t)options->records) : json_null(),
                     "cap_bytes", (json_int_t)options->cap_bytes);
}

void report_json(const struct report *report, FILE *file)
{
    json_t *versions = json_object(), *skipped = json_array(), *rows = json_array();
    for (size_t i = 0; i < ENGINE_COUNT; i++)
        if (report->versions[i])
            must(json_object_set_new(versions, engines[i]->name, json_string(report->versions[i])));
    for (size_t i = 0; i < WORKLOAD_COUNT; i++)
        if (report->skipped[i])
            must(json_array_append_new(skipped, json_string(workloads[i].name)));
    for (size_t i = 0; i < report->results.count; i++)
        must(json_array_append_new(rows, row_json(&report->results.rows[i])));
    json_t *all = json_pack("{so so so so so}", "machine", machine_json(report), "options",
                            options_json(report->options), "versions", versions, "skipped", skipped,
                            "rows", rows);
    must(all ? 0 : -1);
    json_dumpf(all, file, JSON_INDENT(2) | JSON_REAL_PRECISION(6)); /* close_file() judges. */
    fputc('\n', file);
    json_decref(all);
}
