#include "recovery/recovery.h"

#include "clients/mutex.h"
#include "clients/roster.h"
#include "system/error.h"
#include "tree/graft.h"

#include <errno.h>
#include <sys/prctl.h>
#include <unistd.h>

/* Each new client looks at this many slots, so the dead stay a small part of the table. */
enum { REAPS_PER_ATTACH = 4 };

vershm_status recovery_end_transaction(struct actor *actor, uint32_t id)
{
    vershm_status status = claim_list_settle(actor, id, CLAIMS_OF_ATTEMPT);
    if (status == VERSHM_OK)
        status = claim_list_settle(actor, id, CLAIMS_OF_LOCKS);
    /* Under a new number, a claim that could not be settled would show its old value again. */
    if (status == VERSHM_OK) {
        shared_u64 *word = &client_at(actor, id)->status;
        uint64_t ended = load_relaxed(word);
        store_release(word, (ended | STATUS_LOW_BITS) + 1);
    }
    return status;
}

bool recovery_evict(struct actor *actor, uint32_t id, uint64_t status)
{
    /* Others may be aborting the same commit. */
    shared_u64 *word = &client_at(actor, id)->status;
    uint64_t in_force = STATUS_LOCKS | STATUS_COMMITTING;
    for (;;) {
        uint64_t seen = load_seq(word);
        if (txn_id_of(id, seen) != txn_id_of(id, status) || !(seen & in_force))
            return false;
        if (cas_seq(word, seen, seen & ~in_force))
            return true;
    }
}

void recovery_condemn(struct actor *actor, uint32_t id, uint64_t status)
{
    /* Owner first: an adopter evicts before it becomes the owner. Only one caller gets to mark it,
     * so a mark that stalls cannot land on an adopter from the dead thread's own process. */
    shared_u64 *word = &client_at(actor, id)->owner;
    uint64_t owner = load_seq(word);
    if (recovery_evict(actor, id, status) && !identity_is_witnessed(owner))
        (void)cas_seq(word, owner, identity_dead(status));
}

/* For a slot that the caller owns or has adopted, and that has nothing in force. */
static vershm_status clean_slot(struct actor *actor, uint32_t id)
{
    struct client *client = client_at(actor, id);
    roster_remove(actor, id);
    client_set_remove(&actor->control->pinning, id);
    store_seq(&client->ticket, 0);
    store_seq(&client->thread, 0);
    uint64_t backup = load_seq(&actor->control->backup);
    if (backup_client(backup) == id)
        (void)snapshot_cancel(actor, backup);

    for (uint32_t guard = 0; guard < CLIENT_GUARDS; guard++) {
        uint64_t offset = load_seq(&client->guards[guard]);
        if (offset && !(offset & GUARD_IS_AGE))
            page_recover(actor, offset, id);
        if (actor->ordered && guard % CALL_GUARDS == GUARD_OTHER)
            graft_recover(actor, offset);
        store_seq(&client->guards[guard], 0);
    }
    heap_offer_cache_of(actor, id);
    return recovery_end_transaction(actor, id);
}

/* A slot that could not be cleaned is left for others to try. */
static void free_slot(struct client *client, vershm_status cleaned)
{
    for (uint32_t entry = 0; entry < CACHE_BLOCKS; entry++)
        store_relaxed(&client->cache_pages[entry], NO_PAGE);
    uint64_t dead = identity_dead(load_seq(&client->status));
    store_seq(&client->owner, cleaned == VERSHM_OK ? 0 : dead);
}

/* A slot that a dead client had adopted has no witness, and would look alive from other PID
 * namespaces once the client's own is gone. */
static void give_up_adopted(struct actor *actor, uint64_t owner)
{
    uint64_t adopter = owner & ~OWNER_HAS_WITNESS;
    for (uint32_t id = 0, limit = client_limit(actor); id < limit; id++) {
        struct client *client = client_at(actor, id);
        if (load_seq(&client->owner) == adopter)
            (void)cas_seq(&client->owner, adopter, identity_dead(load_seq(&client->status)));
    }
}

/* Sets *dead if the slot's owner is. Returns whether the caller has adopted the slot. */
static bool adopt_if_dead(struct actor *actor, uint32_t id, bool *dead)
{
    struct client *client = client_at(actor, id);
    struct store *store = actor->store;
    uint64_t owner = load_seq(&client->owner);
    *dead = owner && !presence_is_alive(&store->presence, &store->file, client, owner);
    if (!*dead)
        return false;
    /* A dead owner never returns, so this status is its last. Evict before adopting: from then on
     * the slot looks alive. */
    uint64_t status = load_seq(&client->status);
    if (load_seq(&client->owner) != owner)
        return false;
    (void)recovery_evict(actor, id, status);
    if (identity_is_witnessed(owner) && (owner & OWNER_HAS_WITNESS))
        give_up_adopted(actor, owner);
    if (!cas_seq(&client->owner, owner, actor->owner))
        return false;
    add_relaxed(&actor->control->totals.recoveries, 1);
    return true;
}

static bool reap(struct actor *actor, uint32_t id)
{
    bool dead;
    if (!adopt_if_dead(actor, id, &dead))
        return dead;
    free_slot(client_at(actor, id), clean_slot(actor, id));
    return true;
}

bool recovery_reap(struct actor *actor, uint32_t id)
{
    guard_begin_cleanup(actor);
    bool dead = reap(actor, id);
    guard_end_cleanup(actor);
    return dead;
}

/* Only damage leaves locks in force in a free slot. */
static void evict_if_ownerless(struct actor *actor, uint32_t id)
{
    uint64_t status = load_seq(&client_at(actor, id)->status);
    if (!load_seq(&client_at(actor, id)->owner))
        (void)recovery_evict(actor, id, status);
}

OUT_OF_LINE vershm_status recovery_reap_holders(struct actor *actor, const struct key *key)
{
    struct holders holders;
    vershm_status status = claim_find_holders(actor, key, &holders);
    for (uint32_t id = 0; status == VERSHM_OK && (id = holders_next(&holders, id)) != NO_CLIENT;
         id++)
        if (id != actor->client_id && !recovery_reap(actor, id))
            evict_if_ownerless(actor, id);
    return status;
}

void recovery_reap_some(struct actor *actor, uint32_t count)
{
    uint32_t limit = client_limit(actor);
    uint64_t first = count < limit ? add_relaxed(&actor->control->reap_cursor, count) : 0;
    for (uint32_t i = 0; i < count && i < limit; i++)
        (void)reap(actor, (uint32_t)((first + i) % limit));
}

static void bind_client(struct actor *actor, uint32_t id)
{
    actor->client_id = id;
    actor->client = id == NO_CLIENT ? NULL : client_at(actor, id);
    actor->guards = actor->client ? actor->client->guards : NULL;
}

static bool has_witness(const struct actor *actor)
{
    return identity_is_witnessed(actor->owner) &&
           load_seq(&actor->client->owner) == (actor->owner | OWNER_HAS_WITNESS);
}

/* Gives back the actor's own slot, once it has been cleaned. */
static void release_slot(struct actor *actor, vershm_status cleaned)
{
    if (has_witness(actor)) {
        store_seq(&actor->client->owner, actor->owner);
        mutex_release_witness(actor);
    }
    free_slot(actor->client, cleaned);
    bind_client(actor, NO_CLIENT);
}

static vershm_status clean_own_slot(struct actor *actor)
{
    vershm_status cleaned = clean_slot(actor, actor->client_id);
    heap_flush(actor);
    guard_clear(actor);
    return cleaned;
}

/* Until this is done, a kill leaves a slot that looks taken from other PID namespaces. So nothing
 * here makes a system call. */
static void call_witness(struct actor *actor)
{
    if (!mutex_take_witness(actor))
        return;
    and_seq(&actor->client->pid, ~(uint32_t)PID_DEPARTED);
    store_seq(&actor->client->owner, actor->owner | OWNER_HAS_WITNESS);
}

/* For a slot that the caller has just come to own. */
static bool move_in(struct actor *actor, uint32_t id, bool adopted)
{
    struct client *client = client_at(actor, id);
    bind_client(actor, id);
    bool vacant = mutex_move_in(actor);
    if (vacant && identity_is_witnessed(actor->owner))
        call_witness(actor);
    bool littered = adopted || (load_seq(&client->status) & STATUS_LOW_BITS) ||
                    load_seq(&client->claim_lists[CLAIMS_OF_LOCKS]) ||
                    load_seq(&client->claim_lists[CLAIMS_OF_ATTEMPT]);
    vershm_status cleaned = littered ? clean_own_slot(actor) : VERSHM_OK;
    guard_clear(actor);
    if (cleaned != VERSHM_OK || !vacant) {
        release_slot(actor, cleaned);
        return false;
    }

    char command[COMMAND_BYTES] = "";
    (void)prctl(PR_GET_NAME, command);
    shared_copy(client->command, command, sizeof command);
    store_seq(&client->pid, (uint32_t)getpid());
    store_relaxed(&client->pid_namespace, actor->store->presence.pid_namespace);
    store_seq(&client->thread, actor->thread_name);
    return true;
}

static bool take_free_slot(struct actor *actor)
{
    for (uint32_t id = 0; id < VERSHM_MAX_CLIENTS; id++) {
        shared_u64 *owner = &client_at(actor, id)->owner;
        if (load_seq(owner))
            continue;
        raise_to(&actor->control->client_limit, id + 1);
        if (cas_seq(owner, 0, actor->owner) && move_in(actor, id, false))
            return true;
    }
    return false;
}

static bool take_dead_slot(struct actor *actor)
{
    bool dead;
    raise_to(&actor->control->client_limit, VERSHM_MAX_CLIENTS);
    for (uint32_t id = 0; id < VERSHM_MAX_CLIENTS; id++)
        if (adopt_if_dead(actor, id, &dead) && move_in(actor, id, true))
            return true;
    return false;
}

static vershm_status refuse_without_witness(struct actor *actor)
{
    release_slot(actor, clean_own_slot(actor));
    errno = ENOTSUP;
    return fail_system("cannot write to %s: its filesystem does not show who is alive, and robust "
                       "mutexes, which would, do not work in this process",
                       actor->store->file.path);
}

vershm_status recovery_attach(struct actor *actor)
{
    actor->thread_id = (uint32_t)gettid();
    actor->owner = presence_new_owner(&actor->store->presence, actor->control);
    /* The free ones once more: others may have been reaping. */
    if (!take_free_slot(actor) && !take_dead_slot(actor) && !take_free_slot(actor))
        return fail(VERSHM_TOO_BIG, "the store has its limit of %d attached threads and contexts",
                    VERSHM_MAX_CLIENTS);
    if (identity_is_witnessed(actor->owner) && !has_witness(actor))
        return refuse_without_witness(actor);
    guard_begin_cleanup(actor);
    recovery_reap_some(actor, REAPS_PER_ATTACH);
    guard_end_cleanup(actor);
    return VERSHM_OK;
}

void recovery_forget(struct actor *actor)
{
    bind_client(actor, NO_CLIENT);
    actor->cache = (struct cache){0};
    actor->attempt = 0;
}

bool recovery_owns(const struct actor *actor, struct client *client)
{
    uint64_t owner = actor->owner;
    return load_seq(&client->owner) ==
           (identity_is_witnessed(owner) ? owner | OWNER_HAS_WITNESS : owner);
}

bool recovery_detach(struct actor *actor, bool by_own_thread)
{
    struct client *client = actor->client;
    /* A thread that ended without its destructors may have lost its slot to a waiter. */
    if (!client || !recovery_owns(actor, client) ||
        load_seq(&client->thread) != actor->thread_name) {
        recovery_forget(actor);
        return true;
    }
    /* If it has so ended, others may be adopting the slot just now. */
    if (!by_own_thread && has_witness(actor) && !client_is_alive(actor, actor->client_id)) {
        recovery_forget(actor);
        return true;
    }
    actor->guards = client->guards;
    (void)recovery_evict(actor, actor->client_id, load_seq(&client->status));
    heap_flush(actor);
    vershm_status cleaned = clean_own_slot(actor);
    if (by_own_thread || !has_witness(actor)) {
        release_slot(actor, cleaned);
        return true;
    }
    or_seq(&client->pid, PID_DEPARTED);
    return false;
}

bool recovery_vacate(struct actor *actor)
{
    if (!has_witness(actor))
        return false;
    /* Whoever moves in cleans up what could not be. */
    release_slot(actor, VERSHM_OK);
    return true;
}
