/* The arithmetic behind the published figures. */
#include "histogram.h"
#include "report/report.h"
#include "support.h"

#include <math.h>

Test(statistics, quantiles_are_within_the_stated_precision)
{
    static struct histogram histogram;
    for (uint64_t latency_ns = 1; latency_ns <= 10000; latency_ns++)
        histogram_add(&histogram, latency_ns);
    must_eq(histogram_quantile_ns(&histogram, 0.01), 100);
    must_lie_in(histogram_quantile_ns(&histogram, 0.5), 5000, 5000 + 5000 / 64);
    must_lie_in(histogram_quantile_ns(&histogram, 0.999), 9990, 9990 + 9990 / 64);
    histogram_add(&histogram, UINT64_MAX);
    must(histogram_quantile_ns(&histogram, 1) == UINT64_MAX);
}

static double lead_in(enum table table)
{
    static const double ours[] = {100, 6, 10, 2};
    struct results results = {0};
    struct row_name name = {.table = table, .workload = "any"};
    for (size_t i = 0; i < COUNT_OF(ours); i++)
        results_add(&results, &name, &engine_vershm, ours[i]);
    results_add(&results, &name, &engine_lmdb, 2);
    results_add(&results, &name, &engine_tdb, 4);
    results_add(&results, &name, &engine_floor, 50);
    must_eq(results.count, 1);
    double lead = row_lead(results.rows);
    free(results.rows);
    return lead;
}

Test(statistics, the_lead_is_of_medians_over_the_best_peer_and_never_the_floor)
{
    must(lead_in(TABLE_HEADLINE) == 8.0 / 4);
    must(lead_in(TABLE_LATENCY) == 2.0 / 8);
    must(isnan(lead_in(TABLE_SHARES)));
}

Test(statistics, figures_have_three_digits)
{
    must(strcmp(figure_of(0.012345).text, "0.0123") == 0);
    must(strcmp(figure_of(9.996).text, "10.0") == 0);
    must(strcmp(figure_of(12345.6).text, "12346") == 0);
    must(strcmp(figure_of(0).text, "0") == 0);
}

Test(statistics, ycsb_scripts_have_the_stated_mix_and_skew)
{
    struct mix mix = {.operation = OP_PUT, .get_percent = 95, .distribution = ZIPFIAN};
    struct shape shape = {.records = 100000, .key_size = 8, .value_size = 100};
    struct script script;
    script_generate(&script, &mix, &shape, test_seed());
    uint64_t puts = 0, hottest = 0;
    for (uint64_t step = 0; step < script.steps; step++) {
        uint64_t id = key_id(script_keys(&script, step));
        must_le(id, shape.records - 1);
        hottest += id == 0;
        puts += script_operation(&script, step) == OP_PUT;
    }
    must_lie_in(puts, script.steps * 47 / 1000, script.steps * 53 / 1000);
    /* The sum of rank^-0.99 over 100,000 ranks is 12.78, so the first has 7.8%. */
    must_lie_in(hottest, script.steps * 75 / 1000, script.steps * 82 / 1000);
    script_free(&script);
}
