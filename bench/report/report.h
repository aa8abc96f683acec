/* The results with their circumstances, and the forms in which they are written. */
#ifndef BENCH_REPORT_H
#define BENCH_REPORT_H

#include "basics.h"
#include "options.h"

struct report {
    const struct options *options;
    struct results results;
    bool skipped[WORKLOAD_COUNT];
    char processor[128];
    int cores;
    char system[160];
    bool on_tmpfs;
    double clock_read_ns;
    const char *versions[ENGINE_COUNT]; /* NULL for an engine that has none or is not used. */
};

/* Describes the machine and the engines. */
void report_begin(struct report *report, const struct options *options);

bool report_has_table(const struct report *report, enum table table);

/* Three significant digits, and no exponent. */
struct figure {
    char text[32];
};
struct figure figure_of(double number);

void report_markdown(const struct report *report, FILE *file);
void report_json(const struct report *report, FILE *file);
void report_chart(const struct report *report, FILE *file);

/* Writes the Markdown for a table's name, "setup" or "crossover". Returns false, having written
 * nothing, if the results have no such part. */
bool report_markdown_part(const struct report *report, const char *name, FILE *file);

/* Replaces the lines between each "<!-- bench:NAME -->" and the next "<!-- /bench -->" with that
 * part, and leaves those for which there are no results. */
void report_fill_page(const struct report *report, const char *path);

#endif
