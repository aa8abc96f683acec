/* Six couples each want two seats side by side in a row of eight. A booking creates both seats'
 * records or neither, so no seat is sold twice and nobody is left with half a pair. */
#include "example.h"

enum { COUPLES = 6, SEATS = 8 };

static const char *const row[SEATS] = {"A1", "A2", "A3", "A4", "A5", "A6", "A7", "A8"};

static vershm_status book_first_free_pair(vershm_txn *txn, void *couple)
{
    int free_in_a_row = 0;
    for (int seat = 0; seat < SEATS; seat++) {
        /* Finding no record counts as a read: the commit checks that it is still missing. */
        int owner;
        vershm_status status =
            vershm_txn_get(txn, vershm_str(row[seat]), &owner, sizeof owner, NULL);
        if (status != VERSHM_OK && status != VERSHM_NOT_FOUND)
            return status;
        free_in_a_row = status == VERSHM_NOT_FOUND ? free_in_a_row + 1 : 0;
        if (free_in_a_row < 2)
            continue;

        meet_other_workers(); /* Everyone has picked A1 and A2. */
        vershm_bytes name = vershm_mem(couple, sizeof(int));
        status = vershm_txn_put(txn, vershm_str(row[seat - 1]), name, VERSHM_ANY);
        return status != VERSHM_OK ? status
                                   : vershm_txn_put(txn, vershm_str(row[seat]), name, VERSHM_ANY);
    }
    return VERSHM_CANCELLED;
}

static bool book(vershm *db, int couple)
{
    vershm_status status = vershm_transact(db, book_first_free_pair, &couple, NULL);
    if (status == VERSHM_CANCELLED)
        return false; /* The row is full. */
    must(status);
    return true;
}

int main(void)
{
    vershm *db = example_open();
    expect(run_workers(db, COUPLES, book) == SEATS / 2, "four couples are seated");

    for (int seat = 0; seat < SEATS; seat += 2) {
        int left, right;
        must(vershm_get(db, vershm_str(row[seat]), &left, sizeof left, NULL));
        must(vershm_get(db, vershm_str(row[seat + 1]), &right, sizeof right, NULL));
        expect(left == right, "couples sit together");
        printf("%s and %s: couple %d\n", row[seat], row[seat + 1], left);
    }
    example_close(db);
}
