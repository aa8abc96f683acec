/* Eight buyers see the last ticket on sale. Here a stale write means that someone else bought it,
 * so the failure is reported to the buyer and not retried. */
#include "example.h"

enum { BUYERS = 8, ON_SALE = -1 };

static bool buy(vershm *db, int buyer)
{
    vershm_bytes key = vershm_str("ticket/500");
    int owner;
    vershm_info seen;
    must(vershm_get(db, key, &owner, sizeof owner, &seen));
    meet_other_workers(); /* Everyone looks at the same offer. */
    if (owner != ON_SALE)
        return false;

    vershm_status status =
        vershm_put(db, key, vershm_mem(&buyer, sizeof buyer), seen.version, NULL);
    if (status == VERSHM_STALE) {
        printf("buyer %d: sorry, it has just been sold\n", buyer);
        return false;
    }
    must(status);
    printf("buyer %d: the ticket is yours\n", buyer);
    return true;
}

int main(void)
{
    vershm *db = example_open();
    int owner = ON_SALE;
    must(vershm_put(db, vershm_str("ticket/500"), vershm_mem(&owner, sizeof owner), VERSHM_ABSENT,
                    NULL));

    expect(run_workers(db, BUYERS, buy) == 1, "the ticket is sold once");
    example_close(db);
}
