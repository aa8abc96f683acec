/* P7: on a damaged file every call returns or reports. None crashes or hangs. */
#include "support.h"
#include "trial.h"

#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

static void enter_test_dir(void)
{
    must_eq(chdir(test_dir()), 0);
}

TestSuite(damage, .init = enter_test_dir);

typedef vershm_status trial(const void *bytes, size_t size);

struct tally {
    unsigned files;
    unsigned changed;
    unsigned reported;
    unsigned unharmed; /* Stores that were sound after the writes, and were converted. */
};

/* Frees the specimen. */
static void try_damaged(struct specimen specimen, trial *run, enum edit_kind kind, unsigned files,
                        struct tally *tally)
{
    enum { MAX_EDITS = 8 };
    static uint64_t streams;
    rng random = rng_new(streams++ * (EDIT_KINDS + 1) + kind);
    for (unsigned file = 0; file < files; file++) {
        struct edit script[MAX_EDITS];
        rng_fill(&random, script, sizeof script);
        for (size_t i = 0; i < MAX_EDITS && kind != EDIT_KINDS; i++)
            script[i].kind = (uint8_t)kind;

        size_t size;
        uint8_t *bytes =
            specimen_edit(&specimen, script, (1 + file % MAX_EDITS) * sizeof *script, &size);
        tally->files++;
        tally->changed += size != specimen.size || memcmp(bytes, specimen.bytes, size) != 0;
        tally->reported += run(bytes, size) != VERSHM_OK;
        tally->unharmed += trial_feats.stayed_sound && trial_feats.converted;
        free(bytes);
    }
    specimen_free(&specimen);
    must(rmdir(test_dir()) == 0 && mkdir(test_dir(), 0700) == 0); /* So nothing was left in it. */
    enter_test_dir();
}

Test(damage, sound_files_pass_and_their_trials_evict_trim_and_convert)
{
    for (enum species species = 0; species < SPECIES_COUNT; species++) {
        struct specimen store = store_specimen(species);
        must_ok(try_store(store.bytes, store.size));
        must_eq(trial_feats.evicted, species >= SPECIES_EVICTING);
        must_eq(trial_feats.trimmed, species != SPECIES_FIRST_FORMAT);
        must(trial_feats.stayed_sound && trial_feats.converted);
        specimen_free(&store);

        struct specimen backup = backup_specimen(species);
        must_ok(try_backup(backup.bytes, backup.size));
        specimen_free(&backup);
    }
}

enum { FILES_PER_SPECIES = 10, FILES = SPECIES_COUNT * FILES_PER_SPECIES };

static unsigned reported_stores(enum edit_kind kind)
{
    struct tally tally = {0};
    for (enum species species = 0; species < SPECIES_COUNT; species++)
        try_damaged(store_specimen(species), try_store, kind, FILES_PER_SPECIES, &tally);
    return tally.reported;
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

/* Edits of single words, in one part of each species of format 2. */
static struct tally must_survive(enum part part)
{
    static const enum edit_kind kinds[] = {EDIT_FLIP_BIT, EDIT_SET_BYTE, EDIT_FILL_WORD};
    struct tally tally = {0};
    for (enum species species = SPECIES_PLAIN; species < SPECIES_COUNT; species++) {
        for (size_t i = 0; i < COUNT_OF(kinds); i++) {
            struct specimen store = store_specimen(species);
            store.target_count = 0;
            aim_at_part(&store, part);
            try_damaged(store, try_store, kinds[i], 3, &tally);
        }
    }
    must_ge(tally.changed, tally.files / 2);
    return tally;
}

static void must_be_mere_hints(enum part part)
{
    struct tally tally = must_survive(part);
    must_eq(tally.reported, 0);
    must_eq(tally.unharmed, tally.files);
}

Test(damage, any_cursors_do_no_harm)
{
    must_be_mere_hints(PART_CURSORS);
}

Test(damage, any_heat_in_the_annex_does_no_harm)
{
    must_be_mere_hints(PART_HEAT);
}

Test(damage, wrong_deadlines_in_the_annex_are_survived)
{
    must_survive(PART_DEADLINES);
}

Test(damage, annex_that_hides_every_deadline_is_reported)
{
    struct specimen store = store_specimen(SPECIES_PLAIN);
    store.target_count = 0;
    aim_at_part(&store, PART_DEADLINES);
    /* The first word only says that the store has deadlines. */
    for (size_t i = 1; i < store.target_count; i++)
        memset(store.bytes + store.targets[i], 0, sizeof(uint64_t));
    must_give(try_store(store.bytes, store.size), VERSHM_CORRUPT);
    specimen_free(&store);
}

Test(damage, wrong_page_states_are_survived_and_often_reported)
{
    must_ge(must_survive(PART_PAGE_STATES).reported, 3);
}

Test(damage, wrong_sets_of_pages_are_survived)
{
    must_survive(PART_PAGE_SETS);
}

Test(damage, every_changed_backup_is_refused)
{
    struct tally tally = {0};
    for (enum species species = 0; species < SPECIES_COUNT; species++)
        try_damaged(backup_specimen(species), try_backup, EDIT_KINDS, 2 * FILES, &tally);
    must_eq(tally.reported, tally.changed);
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

    struct specimen store = store_specimen(SPECIES_PLAIN);
    struct specimen backup = backup_specimen(SPECIES_PLAIN);
    must_give(try_store(backup.bytes, backup.size), VERSHM_INCOMPATIBLE);
    must_give(try_backup(store.bytes, store.size), VERSHM_INCOMPATIBLE);
    specimen_free(&store);
    specimen_free(&backup);
}
