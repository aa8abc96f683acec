/* vershm_wait(): sleeping until a record changes. */
#include "api/argument.h"
#include "clients/watch.h"
#include "session/context.h"

/* A record that is locked past its deadline has none to wake for. */
static uint64_t time_to_expiry_ns(int64_t deadline_ms)
{
    int64_t now_ms = deadline_ms == VERSHM_NO_EXPIRY ? deadline_ms : os_wall_ms();
    if (deadline_ms == VERSHM_NO_EXPIRY || deadline_ms < now_ms - 1)
        return NEVER;
    return (uint64_t)min_i64(deadline_ms + 1 - now_ms, INT32_MAX) * NS_PER_MS;
}

static vershm_status await_change(vershm *db, vershm_bytes key, uint64_t known, int32_t timeout_ms,
                                  uint64_t *version)
{
    struct session *session;
    struct key hashed;
    vershm_status status;
    if ((status = session_enter(db, TO_READ, &session)) != VERSHM_OK ||
        (status = check_key(&session->actor, key, 0, &hashed)) != VERSHM_OK ||
        (status = check_timeout(timeout_ms)) != VERSHM_OK)
        return status;

    struct actor *actor = &session->actor;
    bool woken = actor->store->file.writable && timeout_ms != VERSHM_NOWAIT;
    shared_u32 *word = watch_word(actor, hashed.hash);
    for (struct pause watch = txn_begin_watch(&session->txn, hashed.hash, timeout_ms);;) {
        uint32_t armed = woken ? watch_arm(actor, hashed.hash) : load_seq(word);
        struct reading reading;
        if ((status = record_look(actor, &hashed, &reading)) != VERSHM_OK)
            return status;
        if (version)
            *version = reading_version(&reading);
        if (reading_version(&reading) != known)
            return VERSHM_OK;
        uint64_t now_ns = os_now_ns();
        if (now_ns >= watch.deadline_ns)
            return fail(VERSHM_TIMEOUT, "timed out after %d ms: %s has not changed", timeout_ms,
                        quote(key).text);
        uint64_t nap_ns =
            woken ? watch_nap_ns(actor, &watch.watcher) : watch_poll_ns(&watch.watcher, now_ns);
        nap_ns = min_u64(nap_ns, time_to_expiry_ns(reading.deadline_ms));
        if (!txn_take_watch_nap(&session->txn, &watch, (struct visit){word, armed, 0},
                                now_ns + nap_ns))
            return fail_pending(&hashed);
    }
}

vershm_status vershm_wait(vershm *db, vershm_bytes key, uint64_t known, int32_t timeout_ms,
                          uint64_t *version)
{
    return session_return(db, await_change(db, key, known, timeout_ms, version));
}
