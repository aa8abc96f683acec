/* Release 1.0 goes on with format 1 whatever the present library does there, and leaves format 2
 * alone. */
#include "field.h"
#include "harness/peers.h"

#include <unistd.h>

TestSuite(two_formats, .init = need_first_release);

enum { CAP = 4 * MIB, CHURNERS = 4, STILL_ROWS = 200, STILL_SIZE = 300 };

static int64_t digest_by(enum release release, const char *path)
{
    struct peer peer = peer_start(release);
    must_do(peer, PEER_OPEN, path, 0);
    int64_t digest = must_do(peer, PEER_DIGEST, "", 0);
    peer_end(peer);
    return digest;
}

static void churn_with_kills(void)
{
    enum { KILLS = 50 };
    rng random = rng_new(0);
    struct peer churners[CHURNERS];
    int64_t refusals[RELEASES] = {0};
    for (unsigned life = 0; life < KILLS || !refusals[FIRST] || !refusals[PRESENT]; life++) {
        must_say(life < 40 * KILLS, "the store was never full");
        unsigned seat = life < CHURNERS ? life : (unsigned)rng_below(&random, CHURNERS);
        if (life >= CHURNERS)
            peer_kill(churners[seat]);
        churners[seat] = peer_open(seat % RELEASES);
        refusals[seat % RELEASES] +=
            must_do(churners[seat], PEER_CHURN, "", (int64_t)rng_below(&random, UINT32_MAX));
    }
    for (unsigned seat = 0; seat < CHURNERS; seat++)
        peer_kill(churners[seat]);
}

static void first_must_restore_backup_of(vershm *db)
{
    must_ok(vershm_backup(db, temp_path("backup")));
    struct peer restorer = peer_start(FIRST);
    must_do(restorer, PEER_RESTORE, temp_path("backup"), 0);
    peer_end(restorer);
    must_be_clean_to_both(temp_path("backup" RESTORED));
    must_eq(digest_by(FIRST, temp_path("backup" RESTORED)), digest_by(PRESENT, store_path()));
}

Test(two_formats, capped_store_that_both_churn_stays_whole_and_of_format_1)
{
    struct peer creator = peer_start(FIRST);
    must_do(creator, PEER_OPEN, store_path(), CAP);
    peer_end(creator);
    vershm *db = store_open();
    put_rows(db, 0, STILL_ROWS, STILL_SIZE);

    churn_with_kills();
    must_be_clean_to_both(store_path());
    must_have_rows(db, 0, STILL_ROWS, STILL_SIZE);
    must_eq(store_stats(db).format, 1);
    must_eq(file_size(store_path()), CAP);
    must_eq(digest_by(FIRST, store_path()), digest_by(PRESENT, store_path()));
    first_must_restore_backup_of(db);

    must_ok(vershm_delete_prefix(db, vershm_str(CHURNED), NULL));
    must_be_clean_to_both(store_path());
    must_eq(must_be_clean(db).records, STILL_ROWS);
    store_finish(db);
}

static void first_must_refuse(enum verb verb, const char *path)
{
    const char *before = temp_path("before");
    struct peer peer = peer_start(FIRST);
    copy_file(path, before);
    tell(peer, verb, path, 0);
    struct reply reply = hear(peer);
    must_eq(reply.status, VERSHM_INCOMPATIBLE);
    must_say(strstr(reply.text, "format 2"), "release 1.0 said: %s", reply.text);
    peer_end(peer);
    must(files_are_equal(path, before));
}

Test(two_formats, first_release_refuses_format_2_by_name_and_changes_nothing)
{
    static const uint32_t kinds[] = {VERSHM_NO_EVICT, VERSHM_EVICT, VERSHM_EVICT_EXPIRING};
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        vershm_options options = VERSHM_OPTIONS_INIT;
        options.flags |= kinds[i];
        options.max_size = CAP;
        vershm *db = store_open_at(store_path(), &options);
        put_text(db, "key", "value");
        must_ok(vershm_backup(db, temp_path("backup")));
        first_must_refuse(PEER_OPEN, store_path());
        store_finish(db);
        first_must_refuse(PEER_OPEN, store_path());
        first_must_refuse(PEER_RESTORE, temp_path("backup"));
        must(access(temp_path("backup" RESTORED), F_OK) != 0);
        must_eq(unlink(store_path()), 0);
    }
}

Test(two_formats, conversion_is_refused_until_the_first_releases_writers_have_gone)
{
    struct peer closer = peer_start(FIRST);
    must_do(closer, PEER_OPEN, store_path(), CAP);
    must_give(vershm_convert(store_path(), NULL, NULL), VERSHM_BUSY);
    must_eq(must_do(closer, PEER_ADD, "count", 1), 1);
    must_give(vershm_convert(store_path(), NULL, NULL), VERSHM_BUSY);

    struct peer victim = peer_open(FIRST);
    must_eq(must_do(victim, PEER_ADD, "count", 1), 2);
    must_do(victim, PEER_LOCK, "count", VERSHM_NOWAIT);
    must_do(closer, PEER_CLOSE, "", 0);
    child_freeze(victim.pid);
    must_give(vershm_convert(store_path(), NULL, NULL), VERSHM_BUSY);
    peer_kill(victim);
    must_ok(vershm_convert(store_path(), NULL, NULL));
    peer_end(closer);

    first_must_refuse(PEER_OPEN, store_path());
    vershm *db = store_open_waiting(VERSHM_NOWAIT);
    must_ok(vershm_add(db, vershm_str("count"), 1, 3, 3, NULL));
    must_eq(store_stats(db).max_bytes, CAP);
    store_finish(db);
}

static vershm_status let_first_release_in(uint64_t done, uint64_t total, void *context)
{
    (void)done, (void)total;
    struct peer *peer = context;
    if (peer->pid == 0) {
        *peer = peer_start(FIRST);
        tell(*peer, PEER_OPEN, store_path(), 0);
        must_say(hear(*peer).status != VERSHM_OK, "1.0 opened a store that is being converted");
    }
    return VERSHM_CANCELLED;
}

Test(two_formats, first_release_is_kept_out_of_a_conversion_and_goes_on_if_it_is_cancelled)
{
    struct peer writer = peer_open(FIRST);
    must_do(writer, PEER_ADD, "count", 1);
    peer_end(writer);

    struct peer late = {0};
    vershm_observer observer = VERSHM_OBSERVER_INIT;
    observer.progress = let_first_release_in;
    observer.context = &late;
    must_give(vershm_convert(store_path(), NULL, &observer), VERSHM_CANCELLED);
    must_do(late, PEER_OPEN, store_path(), 0);
    must_eq(must_do(late, PEER_ADD, "count", 1), 2);
    peer_end(late);
    must_be_clean_to_both(store_path());
}
