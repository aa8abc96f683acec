/* What a process could write under a limit on its address space, it can open under that limit. */
#include "harness/host.h"

#include <errno.h>
#include <sys/resource.h>
#include <unistd.h>

enum { ROUNDS = 4 };

struct trial {
    size_t room_bytes; /* Beyond what the process has mapped when it starts. */
    size_t row_size;
    bool in_transactions;
    bool emptying; /* Each round deletes what it wrote. */
    uint64_t rows;
};

static void limit_address_space(const struct trial *trial)
{
    rlim_t most = own_size_bytes("VmSize") + trial->room_bytes;
    must_eq(setrlimit(RLIMIT_AS, &(struct rlimit){most, most}), 0);
}

static vershm_status put_next_row(vershm_txn *txn, void *context)
{
    static char value[MIB];
    const struct trial *trial = context;
    vershm_status status = vershm_txn_put(txn, vershm_str("last"), vershm_str(""), VERSHM_ANY);
    if (status != VERSHM_OK)
        return status;
    return vershm_txn_put(txn, number_key(trial->rows),
                          payload_fill(value, trial->row_size, trial->rows), VERSHM_ANY);
}

static void fill(vershm *db, struct trial *trial)
{
    vershm_status status;
    while ((status = trial->in_transactions
                         ? vershm_transact(db, put_next_row, trial, NULL)
                         : put_row(db, trial->rows, trial->row_size)) == VERSHM_OK)
        must_le(++trial->rows, trial->room_bytes / trial->row_size);
    int cause = errno;
    must_give(status, VERSHM_SYSTEM);
    must_eq(cause, ENOMEM);
    must_ge(trial->rows, 1);
    must_give(vershm_get(db, number_key(trial->rows), NULL, 0, NULL), VERSHM_NOT_FOUND);
}

static void fill_in_rounds(unsigned index, void *context)
{
    (void)index;
    struct trial *trial = context;
    limit_address_space(trial);
    for (unsigned round = 0; round < ROUNDS; round++) {
        vershm *db = store_open();
        fill(db, trial);
        if (trial->emptying) {
            delete_rows(db, 0, trial->rows);
            trial->rows = 0;
        }
        vershm_close(db);

        db = store_open_read_only();
        must_have_rows(db, 0, trial->rows, trial->row_size);
        vershm_close(db);
    }
}

static void open_in_new_process(unsigned index, void *context)
{
    (void)index;
    const struct trial *trial = context;
    limit_address_space(trial);
    vershm *db = store_open();
    must_have_rows(db, 0, trial->rows, trial->row_size);
    delete_rows(db, 0, trial->rows);
    put_rows(db, 0, 1, trial->row_size);
    vershm_close(db);
}

static void try_limits(size_t row_size, bool in_transactions, bool emptying)
{
    if (SANITIZED)
        cr_skip_test("a sanitizer ends the process when it cannot map its own memory");
    struct trial *trial = shared_alloc(sizeof *trial);
    rng random = rng_new(row_size);
    size_t step = short_or_long(32, 16) * MIB;
    for (size_t least = 16 * MIB; least < short_or_long(80, 300) * MIB; least += step) {
        *trial = (struct trial){least + rng_below(&random, step), row_size, in_transactions,
                                emptying, 0};
        in_child(fill_in_rounds, 0, trial);
        in_child(open_in_new_process, 0, trial);
        store_finish(store_open());
        must_eq(unlink(store_path()), 0);
    }
}

Test(address_space, emptied_store_opens_again)
{
    try_limits(100 * KIB, false, true);
}

Test(address_space, reopening_and_filling_never_outgrows_the_limit)
{
    try_limits(KIB, false, false);
}

Test(address_space, store_filled_by_transactions_opens_again)
{
    try_limits(MIB, true, false);
}

enum { FOLLOWED_ROWS = 40 };

static void follow_growth(unsigned index, void *step)
{
    (void)index;
    limit_address_space(&(struct trial){.room_bytes = (FOLLOWED_ROWS + 8) * MIB});
    vershm *db = store_open_read_only();
    for (uint32_t row = 0; row < FOLLOWED_ROWS; row++) {
        counter_await(step, 2 * row + 1);
        must_have_rows(db, row, 1, MIB);
        counter_raise(step);
    }
    vershm_close(db);
}

/* The last mapping and a longer one would not fit side by side. */
Test(address_space, open_handle_follows_a_file_that_grows_to_most_of_its_limit)
{
    if (SANITIZED)
        cr_skip_test("a sanitizer ends the process when it cannot map its own memory");
    vershm_close(store_open());
    counter *step = counter_new();
    pid_t reader = child_start(follow_growth, 0, step);
    vershm *db = store_open();
    for (uint32_t row = 0; row < FOLLOWED_ROWS; row++) {
        put_rows(db, row, 1, MIB);
        counter_await(step, counter_raise(step) + 1);
    }
    child_join(reader);
    store_finish(db);
}
