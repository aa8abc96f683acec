#include "demo/bank.h"

#include <stdlib.h>

static vershm_bytes account_key(unsigned account)
{
    static const char *const names[ACCOUNT_COUNT] = {
        "account/0", "account/1", "account/2", "account/3",
        "account/4", "account/5", "account/6", "account/7",
    };
    return vershm_str(names[account]);
}

vershm_status bank_reset(vershm *db)
{
    const struct books opening = {.balance = OPENING_BALANCE};
    vershm_status status = VERSHM_OK;
    for (unsigned account = 0; account < ACCOUNT_COUNT && status == VERSHM_OK; account++)
        status = vershm_put(db, account_key(account), vershm_mem(&opening, sizeof opening),
                            VERSHM_ANY, NULL);
    return status;
}

vershm_status bank_total(vershm *db, struct books *total)
{
    *total = (struct books){0};
    for (unsigned account = 0; account < ACCOUNT_COUNT; account++) {
        struct books books;
        vershm_status status = vershm_get(db, account_key(account), &books, sizeof books, NULL);
        if (status != VERSHM_OK)
            return status;
        total->balance += books.balance;
        total->updates += books.updates;
    }
    return VERSHM_OK;
}

struct transfer random_transfer(unsigned *seed)
{
    unsigned from = (unsigned)rand_r(seed) % ACCOUNT_COUNT;
    unsigned step = 1 + (unsigned)rand_r(seed) % (ACCOUNT_COUNT - 1);
    return (struct transfer){from, (from + step) % ACCOUNT_COUNT, 1 + rand_r(seed) % 100, 0};
}

/* In txn, or else straight on db. */
static vershm_status credit(vershm *db, vershm_txn *txn, unsigned account, int64_t amount)
{
    vershm_bytes key = account_key(account);
    struct books books;
    vershm_status status = txn ? vershm_txn_get(txn, key, &books, sizeof books, NULL)
                               : vershm_get(db, key, &books, sizeof books, NULL);
    if (status != VERSHM_OK)
        return status;
    books.balance += amount;
    books.updates++;
    vershm_bytes value = vershm_mem(&books, sizeof books);
    return txn ? vershm_txn_put(txn, key, value, VERSHM_ANY)
               : vershm_put(db, key, value, VERSHM_ANY, NULL);
}

static vershm_status attempt(vershm *db, vershm_txn *txn, struct transfer *transfer)
{
    transfer->attempts++;
    vershm_status status = credit(db, txn, transfer->from, -transfer->amount);
    return status == VERSHM_OK ? credit(db, txn, transfer->to, transfer->amount) : status;
}

vershm_status transfer_unchecked(vershm *db, struct transfer *transfer)
{
    return attempt(db, NULL, transfer);
}

static vershm_status transfer_body(vershm_txn *txn, void *transfer)
{
    return attempt(NULL, txn, transfer);
}

vershm_status transfer_checked(vershm *db, struct transfer *transfer)
{
    return vershm_transact(db, transfer_body, transfer, NULL);
}
