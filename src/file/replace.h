/* Putting another file in a store's place, without losing a write to the old one.
 *
 * A rename is no CAS. So the replacer excludes all writers by one file lock, and holds that through
 * the rename. The lock cannot stop those who will only come to write later: an opener that has the
 * old file open, a forked child, a thread of a process that has closed its descriptors. For them
 * the replacer sets `replacing` in the old file, and then looks for clients. A new client takes its
 * slot, and then looks at `replacing`. So one of the two gives way.
 *
 * A frozen replacer keeps writers out. A killed one leaves the word set in a file that is still the
 * store, and the next client clears it. */
#ifndef VERSHM_REPLACE_H
#define VERSHM_REPLACE_H

#include "file/store.h"

/* For a store that has not been joined, but whose descriptor may write. VERSHM_BUSY. */
INTERNAL vershm_status replace_begin(struct store *store);

/* Due after replace_begin(), whatever that gave. */
INTERNAL void replace_end(struct store *store);

/* Due after joining and after taking a slot, before the first write. `joined` is what that gave.
 * VERSHM_BUSY while the file is being replaced; VERSHM_SYSTEM with ESTALE once it has been. */
INTERNAL vershm_status replace_vet(struct store *store, vershm_status joined);

#endif
