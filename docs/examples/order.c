/* The warehouse ships an order while billing discounts it. Both edit the same version; the one
 * whose write fails reads the order again and redoes its change, so that both changes are kept. */
#include "example.h"

enum { WAREHOUSE, BILLING };

struct order {
    enum { PAID, SHIPPED } status;
    int total_cents;
};

/* Returns true if it had to retry. */
static bool edit(vershm *db, int department)
{
    vershm_bytes key = vershm_str("order/1");
    for (int attempt = 1;; attempt++) {
        struct order order;
        vershm_info seen;
        must(vershm_get(db, key, &order, sizeof order, &seen));
        meet_other_workers();

        if (department == WAREHOUSE)
            order.status = SHIPPED;
        else
            order.total_cents -= 500;

        vershm_status status =
            vershm_put(db, key, vershm_mem(&order, sizeof order), seen.version, NULL);
        if (status != VERSHM_STALE) {
            must(status);
            return attempt > 1;
        }
        printf("%s; trying again\n", vershm_last_error());
    }
}

int main(void)
{
    vershm *db = example_open();
    vershm_bytes key = vershm_str("order/1");
    struct order order = {PAID, 4200};
    must(vershm_put(db, key, vershm_mem(&order, sizeof order), VERSHM_ABSENT, NULL));

    expect(run_workers(db, 2, edit) == 1, "one of the two retries");

    must(vershm_get(db, key, &order, sizeof order, NULL));
    expect(order.status == SHIPPED && order.total_cents == 3700, "both changes are kept");
    example_close(db);
}
