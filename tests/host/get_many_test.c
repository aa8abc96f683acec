/* vershm_get_many() has read every element before the one that ends it. */
#include "harness/host.h"

enum { READS = 70, VALUE_SIZE = 24 };
enum outcome { PRESENT, MISSING, CRAMPED, OUTCOMES };
enum flaw { EMPTY_KEY, LONG_KEY, NULL_KEY, NULL_BUFFER, FLAWS };

static vershm_status spoil(vershm_read *read, enum flaw flaw)
{
    static const char long_key[VERSHM_MAX_KEY_SIZE + 1];
    if (flaw == EMPTY_KEY)
        read->key.size = 0;
    else if (flaw == LONG_KEY)
        read->key = vershm_mem(long_key, sizeof long_key);
    else if (flaw == NULL_KEY)
        read->key.data = NULL;
    else
        read->buffer = NULL;
    return flaw == LONG_KEY ? VERSHM_TOO_BIG : VERSHM_INVALID;
}

static void read_up_to_flaw(vershm *db, size_t place, enum flaw flaw)
{
    static const vershm_status statuses[] = {VERSHM_OK, VERSHM_NOT_FOUND, VERSHM_TOO_SMALL};
    uint64_t rows[READS];
    char buffers[READS][VALUE_SIZE] = {0};
    vershm_read reads[READS];
    for (size_t i = 0; i < READS; i++) {
        rows[i] = i % OUTCOMES == MISSING ? READS + i : i;
        reads[i] = (vershm_read){.key = vershm_mem(&rows[i], sizeof rows[i]),
                                 .buffer = buffers[i],
                                 .capacity = VALUE_SIZE - (i % OUTCOMES == CRAMPED)};
    }
    vershm_status refusal = spoil(&reads[place], flaw);
    must_give(vershm_get_many(db, reads, READS), refusal);
    for (size_t i = 0; i < place; i++) {
        must_give(reads[i].status, statuses[i % OUTCOMES]);
        if (i % OUTCOMES != MISSING)
            must(reads[i].info.size == VALUE_SIZE && reads[i].info.version == 1);
        if (i % OUTCOMES == PRESENT)
            must(payload_matches(buffers[i], VALUE_SIZE, i));
    }
    for (size_t i = place; i < READS; i++)
        must_give(reads[i].status, refusal);
}

Test(get_many, elements_before_a_failure_are_read)
{
    vershm *db = store_open();
    put_rows(db, 0, READS, VALUE_SIZE);
    for (enum flaw flaw = 0; flaw < FLAWS; flaw++)
        for (size_t place = 0; place < READS; place++)
            read_up_to_flaw(db, place, flaw);
    store_finish(db);
}
