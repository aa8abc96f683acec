/* The demo's bank: a few accounts, and transfers between them. */
#ifndef DEMO_BANK_H
#define DEMO_BANK_H

#include <vershm.h>

enum { ACCOUNT_COUNT = 8, OPENING_BALANCE = 1000000 };

/* An account, or the sum of all. Each update counts itself, so a lost one shows. */
struct books {
    int64_t balance;
    uint64_t updates;
};

struct transfer {
    unsigned from;
    unsigned to;
    int64_t amount;
    uint64_t attempts;
};

vershm_status bank_reset(vershm *db);

/* For a bank at rest. */
vershm_status bank_total(vershm *db, struct books *total);

struct transfer random_transfer(unsigned *seed);

/* Reads and writes back, whatever has happened in between. */
vershm_status transfer_unchecked(vershm *db, struct transfer *transfer);

/* One transaction, tried again if a version has moved. */
vershm_status transfer_checked(vershm *db, struct transfer *transfer);

#endif
