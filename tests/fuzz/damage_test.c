/* P7: on a damaged file every call returns or reports. None crashes or hangs. */
#include "support.h"
#include "trial.h"

#include <stdlib.h>
#include <unistd.h>

static void enter_test_dir(void)
{
    must_eq(chdir(test_dir()), 0);
}

TestSuite(damage, .init = enter_test_dir);

typedef vershm_status trial(const void *bytes, size_t size);

/* Returns how many of the files were reported, and sets how many had really changed. */
static unsigned try_damaged(struct specimen specimen, trial *run, enum edit_kind kind,
                            unsigned files, unsigned *changed)
{
    enum { MAX_EDITS = 8 };
    rng random = rng_new(kind);
    unsigned reported = 0;
    *changed = 0;
    must_ok(run(specimen.bytes, specimen.size));
    for (unsigned file = 0; file < files; file++) {
        struct edit script[MAX_EDITS];
        rng_fill(&random, script, sizeof script);
        for (size_t i = 0; i < MAX_EDITS && kind != EDIT_KINDS; i++)
            script[i].kind = (uint8_t)kind;

        size_t size;
        uint8_t *bytes =
            specimen_edit(&specimen, script, (1 + file % MAX_EDITS) * sizeof *script, &size);
        *changed += size != specimen.size || memcmp(bytes, specimen.bytes, size) != 0;
        reported += run(bytes, size) != VERSHM_OK;
        free(bytes);
    }
    specimen_free(&specimen);
    must_eq(rmdir(test_dir()), 0); /* So nothing was left in it. */
    return reported;
}

enum { FILES = 40 };

static unsigned reported_stores(enum edit_kind kind)
{
    unsigned changed;
    return try_damaged(store_specimen(), try_store, kind, FILES, &changed);
}

Test(damage, truncated_store_is_reported)
{
    must_eq(reported_stores(EDIT_TRUNCATE), FILES);
}

/* The rest may lie in a value or in free space, where nothing can tell. */
Test(damage, zeroed_pages_are_survived_and_mostly_reported)
{
    must_ge(reported_stores(EDIT_ZERO_PAGE), FILES / 2);
}

Test(damage, flipped_bits_are_survived_and_often_reported)
{
    must_ge(reported_stores(EDIT_FLIP_BIT), FILES / 8);
}

Test(damage, misplaced_words_are_survived_and_often_reported)
{
    must_ge(reported_stores(EDIT_COPY_WORD), FILES / 8);
}

Test(damage, all_kinds_at_once_are_survived_and_often_reported)
{
    must_ge(reported_stores(EDIT_KINDS), FILES / 8);
}

Test(damage, every_changed_backup_is_refused)
{
    unsigned changed;
    unsigned refused = try_damaged(backup_specimen(), try_backup, EDIT_KINDS, 5 * FILES, &changed);
    must_eq(refused, changed);
}

Test(damage, other_files_are_not_taken_for_stores_or_backups)
{
    static const size_t sizes[] = {0, 1, 8, 100, 4 * KIB, 3 * MIB};
    uint8_t *bytes = shared_alloc(3 * MIB);
    rng random = rng_new(0);
    for (unsigned noisy = 0; noisy < 2; noisy++, rng_fill(&random, bytes, 3 * MIB)) {
        for (size_t i = 0; i < COUNT_OF(sizes); i++) {
            must_give(try_store(bytes, sizes[i]), VERSHM_INCOMPATIBLE);
            must_give(try_backup(bytes, sizes[i]), VERSHM_INCOMPATIBLE);
        }
    }

    struct specimen store = store_specimen();
    struct specimen backup = backup_specimen();
    must_give(try_store(backup.bytes, backup.size), VERSHM_INCOMPATIBLE);
    must_give(try_backup(store.bytes, store.size), VERSHM_INCOMPATIBLE);
    specimen_free(&store);
    specimen_free(&backup);
}
