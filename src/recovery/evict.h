/* Eviction: where to look for victims, so that a block of the wanted class comes free.
 *
 * Each class has a hand that goes round its pages, as in the CLOCK algorithm. A writer moves it
 * past a few blocks by a CAS, and then looks at those. New records take the blocks just behind the
 * hand, and so have a whole round in which to be used.
 *
 * When a hand comes to a page that is much younger than another class's (see heat.h), its class is
 * short of space. It then takes that older page instead: the cold records there are evicted, and
 * the others moved. So space follows demand, and victims are of about the same age in every class.
 *
 * Every try has a budget. A stopped evictor holds nobody up: the hand has moved on. */
#ifndef VERSHM_EVICT_H
#define VERSHM_EVICT_H

#include "file/actor.h"

/* One try at the effort's class. It counts those that are fruitless, and after a few it cancels a
 * backup that is in the way, and then spares no record for its heat. False: it has given up. Needs
 * the guards for cleaning up. */
INTERNAL bool evict_some(struct actor *actor, struct effort *effort);

#endif
