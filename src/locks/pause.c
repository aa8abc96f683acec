#include "locks/pause.h"

#include "locks/line.h"
#include "system/error.h"

bool nap_take(const struct nap *nap, uint64_t until_ns)
{
    until_ns = min_u64(until_ns, nap->until_ns);
    return nap->on.mutex ? mutex_sleep(nap->on, until_ns)
                         : os_futex_wait(nap->on.word, nap->on.seen, until_ns);
}

bool pause_is_disturbed(const struct actor *actor, const struct pause *pause)
{
    /* The turn too: the visit was not shown all the time, so line_wake() may have missed it. */
    return pause->woken || load_seq(pause->nap.on.word) != pause->nap.on.seen ||
           (pause->waiter.ticket && load_seq(&actor->client->turn) != pause->nap.turn);
}

bool pause_is_over(const struct actor *actor, const struct pause *pause)
{
    return pause_is_disturbed(actor, pause) || os_now_ns() >= pause->nap.until_ns;
}

bool pause_sleep(const struct actor *actor, struct pause *pause, uint64_t until_ns)
{
    if (pause_is_over(actor, pause))
        return true;
    if (!until_ns)
        return false;
    pause->woken = !nap_take(&pause->nap, until_ns);
    return pause_is_over(actor, pause);
}

void pause_go_away(struct actor *actor, struct pause *pause)
{
    pause->away = true;
    if (!pause->waiter.ticket)
        return;
    guard_set(actor, GUARD_PAGE, pause->nap.on.mutex);
    waiter_show_age(actor, pause->born_ns);
    /* [announce] The visit before the look at the turn; line_wake() does the reverse. */
    store_seq(&actor->client->ticket, pause->waiter.ticket);
    guard_fence();
}

void pause_come_back(struct actor *actor, struct pause *pause)
{
    pause->away = false;
    if (!pause->waiter.ticket)
        return;
    store_seq(&actor->client->ticket, pause->waiter.ticket | TICKET_TRYING);
    waiter_show_age(actor, 0);
    mutex_end_visit(actor);
}

void pause_end(struct actor *actor, struct pause *pause)
{
    if (pause->away)
        pause_come_back(actor, pause);
    if (pause->waiter.ticket)
        line_leave(actor, pause->waiter.hash);
    *pause = (struct pause){0};
}

vershm_status fail_pending(const struct key *key)
{
    return fail(VERSHM_PENDING, "still waiting for %s", quote(key_bytes(key)).text);
}
