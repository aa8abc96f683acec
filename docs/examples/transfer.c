/* Tellers move money both ways between two accounts, half of them optimistically and half under
 * locks. The two strategies mix freely, and no money appears or vanishes. */
#include "example.h"

enum { TELLERS = 4, TRANSFERS = 500, OPENING_BALANCE = 10000 };

struct transfer {
    vershm_bytes from, to;
    int64_t amount;
};

/* If another commit changes either account first, vershm_transact() runs this again. */
static vershm_status optimistically(vershm_txn *txn, void *context)
{
    const struct transfer *transfer = context;
    int64_t from, to;
    vershm_status status;
    if ((status = txn_get_number(txn, transfer->from, &from)) != VERSHM_OK ||
        (status = txn_get_number(txn, transfer->to, &to)) != VERSHM_OK)
        return status;
    if (from < transfer->amount)
        return VERSHM_CANCELLED;
    status = txn_put_number(txn, transfer->from, from - transfer->amount);
    return status != VERSHM_OK ? status : txn_put_number(txn, transfer->to, to + transfer->amount);
}

/* vershm_lock_all() locks keys in a fixed order, so opposite transfers cannot deadlock. */
static vershm_status under_locks(vershm_txn *txn, void *context)
{
    const struct transfer *transfer = context;
    vershm_bytes keys[] = {transfer->from, transfer->to};
    vershm_status status = vershm_lock_all(txn, keys, 2, VERSHM_PESSIMISTIC_WRITE, VERSHM_FOREVER);
    return status != VERSHM_OK ? status : optimistically(txn, context);
}

static bool work(vershm *db, int teller)
{
    vershm_bytes alice = vershm_str("alice"), bob = vershm_str("bob");
    struct transfer to_bob = {alice, bob, 3}, to_alice = {bob, alice, 1};
    vershm_body *body = teller % 2 ? under_locks : optimistically;
    meet_other_workers();
    for (int i = 0; i < TRANSFERS; i++) {
        must(vershm_transact(db, body, &to_bob, NULL));
        must(vershm_transact(db, body, &to_alice, NULL));
    }
    return true;
}

int main(void)
{
    vershm *db = example_open();
    put_number(db, vershm_str("alice"), OPENING_BALANCE);
    put_number(db, vershm_str("bob"), OPENING_BALANCE);

    run_workers(db, TELLERS, work);

    int moved = TELLERS * TRANSFERS * (3 - 1);
    expect(get_number(db, vershm_str("alice")) == OPENING_BALANCE - moved, "alice paid it all");
    expect(get_number(db, vershm_str("bob")) == OPENING_BALANCE + moved, "bob got it all");
    printf("%d moved from alice to bob\n", moved);
    example_close(db);
}
