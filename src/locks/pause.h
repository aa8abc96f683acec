/* A wait that has returned to its caller instead of sleeping: see VERSHM_NONBLOCKING.
 *
 * The wait does all that it would do before a sleep, and leaves here the sleep itself, its deadline
 * and its place in the line. The caller takes that sleep or polls it, and makes its call again. The
 * new call starts from the top, and takes the place over if it comes to wait for the same key.
 *
 * Between calls the client is away. Its slot then looks like that of a sleeping waiter, so others
 * wake it, pass it when it lapses, and find it on cycles in the usual ways. The search for cycles
 * trusts a waiter to take no lock, so every call first comes back, which makes the ticket
 * TICKET_TRYING. A kill leaves what it leaves of any waiter. */
#ifndef VERSHM_PAUSE_H
#define VERSHM_PAUSE_H

#include "clients/mutex.h"
#include "clients/watch.h"
#include "locks/ticket.h"

struct nap {
    struct visit on; /* Any futex. Its `mutex` is 0 unless this is a visit. */
    uint32_t turn;   /* The client's own, before its last look. */
    uint64_t until_ns;
};

/* Sleeps until the nap ends, or `until_ns` if that is sooner. As os_futex_wait(). */
INTERNAL bool nap_take(const struct nap *nap, uint64_t until_ns);

enum pause_kind { PAUSE_NONE, PAUSE_FOR_LOCK, PAUSE_FOR_CHANGE };

struct pause {
    enum pause_kind kind;
    _Atomic bool away; /* The thread that calls exit() reads it too. */
    bool woken;
    int32_t timeout_ms; /* A call with another one has a deadline of its own. */
    uint64_t deadline_ns;
    struct nap nap;
    struct waiter waiter; /* It has no ticket unless this holds a place; its hash is the key's. */

    /* What each kind of wait needs to go on. */
    uint64_t born_ns;
    bool in_cycle;
    struct watcher watcher;
};

/* Whether somebody has ended the nap. If not, it may still be over. */
INTERNAL bool pause_is_disturbed(const struct actor *actor, const struct pause *pause);
INTERNAL bool pause_is_over(const struct actor *actor, const struct pause *pause);

/* For a client that is away. Returns whether the nap is over. */
INTERNAL bool pause_sleep(const struct actor *actor, struct pause *pause, uint64_t until_ns);

INTERNAL void pause_go_away(struct actor *actor, struct pause *pause);
INTERNAL void pause_come_back(struct actor *actor, struct pause *pause);

/* Leaves the line, if it still holds a place there. */
INTERNAL void pause_end(struct actor *actor, struct pause *pause);

/* The status of a call that has filled a pause in. */
INTERNAL vershm_status fail_pending(const struct key *key);

#endif
