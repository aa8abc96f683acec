/* Giving an empty page's space back to the filesystem, and getting it again.
 *
 * A trimmer seizes the page as a carver does (see page.h), which counts the epoch up. It marks the
 * page as a hole before it punches it, and keeps it busy until afterwards. So however late the
 * punch lands, no block lies there. A hole is never carved: it first gets its space again, while
 * busy, and only then loses the mark.
 *
 * A frozen client keeps one page from others. A killed one leaves a page that is marked as a hole,
 * whether it is one or not. Only a process that has stalled since the page had blocks touches a
 * hole, and a reader does not believe what it finds there. */
#ifndef VERSHM_HOLE_H
#define VERSHM_HOLE_H

#include "heap/page.h"

/* Punches every empty or unused page. Both use GUARD_PAGE. */
INTERNAL vershm_status hole_punch_all(struct actor *actor);

/* Makes up to `most` holes empty pages again, and counts them. VERSHM_FULL. */
INTERNAL vershm_status hole_fill_some(struct actor *actor, uint32_t most, uint32_t *filled);

#endif
