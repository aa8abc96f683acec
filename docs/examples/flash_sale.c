/* Twenty shoppers compete for seven items. vershm_add() with a minimum of 0 checks and subtracts
 * atomically, so no retry loop is needed and nothing is oversold. */
#include "example.h"

enum { SHOPPERS = 20, STOCK = 7 };

static bool buy(vershm *db, int shopper)
{
    meet_other_workers();
    int64_t left;
    vershm_status status = vershm_add(db, vershm_str("stock/lamp"), -1, 0, INT64_MAX, &left);
    if (status == VERSHM_OUT_OF_RANGE)
        return false; /* Sold out. */
    must(status);
    printf("shopper %d got one and left %d\n", shopper, (int)left);
    return true;
}

int main(void)
{
    vershm *db = example_open();
    put_number(db, vershm_str("stock/lamp"), STOCK);

    expect(run_workers(db, SHOPPERS, buy) == STOCK, "as many are sold as there were");
    expect(get_number(db, vershm_str("stock/lamp")) == 0, "none is left");
    example_close(db);
}
