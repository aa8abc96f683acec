#include "report/report.h"

#include <linux/magic.h>
#include <math.h>
#include <sched.h>
#include <sys/utsname.h>
#include <sys/vfs.h>

#define CLOCK_READS 10000
#define MAX_DECIMALS 6

static double time_clock_read_ns(void)
{
    struct cell batches = {.count = 9};
    for (unsigned batch = 0; batch < batches.count; batch++) {
        uint64_t start_ns = clock_ns(), end_ns = start_ns;
        for (unsigned i = 0; i < CLOCK_READS; i++)
            end_ns = clock_ns();
        batches.samples[batch] = (double)(end_ns - start_ns) / CLOCK_READS;
    }
    return cell_summary(&batches).median;
}

void report_begin(struct report *report, const struct options *options)
{
    *report = (struct report){.options = options, .clock_read_ns = time_clock_read_ns()};
    struct utsname names;
    struct statfs filesystem;
    cpu_set_t allowed;
    if (uname(&names) != 0 || statfs(options->directory, &filesystem) != 0 ||
        sched_getaffinity(0, sizeof allowed, &allowed) != 0)
        die_errno("cannot describe this machine");
    report->cores = CPU_COUNT(&allowed);
    report->on_tmpfs = filesystem.f_type == TMPFS_MAGIC;
    format_text(report->system, sizeof report->system, "%s %.*s", names.sysname,
                (int)strspn(names.release, "0123456789."), names.release);
    read_proc_field("/proc/cpuinfo", "model name", report->processor, sizeof report->processor);
    if (!report->processor[0])
        format_text(report->processor, sizeof report->processor, "%s", names.machine);
    for (size_t i = 0; i < ENGINE_COUNT; i++)
        if (options->engines[i] && engines[i]->version)
            report->versions[i] = engines[i]->version();
}

bool report_has_table(const struct report *report, enum table table)
{
    for (size_t i = 0; i < report->results.count; i++)
        if (report->results.rows[i].name.table == table)
            return true;
    return false;
}

struct figure figure_of(double number)
{
    /* From 999.5 on, rounding gives a digit more. */
    int decimals = number > 0 ? 2 - (int)floor(log10(number / 0.9995)) : 0;
    struct figure figure;
    format_text(figure.text, sizeof figure.text, "%.*f", MAX(0, MIN(decimals, MAX_DECIMALS)),
                number);
    return figure;
}
