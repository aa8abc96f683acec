/* Taking a backup while others write. snapshot.h has the writers' part.
 *
 * The cut is the CAS that gives the backup word a new number. The backup then walks the pages in
 * order and copies each value that was written before the cut and is either current or kept. A
 * write that reads the new number keeps what it replaces and stamps what it makes, so it is out.
 *
 * That leaves writes which read the old number and have not landed. Before the walk begins:
 * - Undecided commits are aborted. A commit looks at the number again after its last claim, so one
 *   that has won before then had all of its claims in place before the cut, and is wholly in.
 * - Each value that a client guards is kept on its behalf, and the block that it has yet to publish
 *   is left out. So a single write that lands later is out. One that lands between the cut and this
 *   look is in. It read the number after it found the word that it replaces, so it rests on no
 *   write that is out.
 *
 * Evictions and moves are single writes too, made under the guards for cleaning up. A move that
 * lands late may be copied as well as the value that was kept for it, and the two are the same.
 *
 * A frozen backup makes writers keep at most one copy of the store, and a writer who runs out of
 * space cancels it. Recovery cancels a dead one. */
#ifndef VERSHM_BACKUP_H
#define VERSHM_BACKUP_H

#include "file/actor.h"

/* The actor must have a client. The thread can be cancelled. */
INTERNAL vershm_status backup_write(struct actor *actor, const char *path,
                                    const vershm_observer *observer);

#endif
