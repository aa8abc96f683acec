/* Judging the tree of an ordered store. That each record is in it is verify.h's part. */
#ifndef VERSHM_CHECK_TREE_H
#define VERSHM_CHECK_TREE_H

#include "maintenance/verify.h"

/* Problems go to the report and the observer, and are no failure. */
INTERNAL vershm_status check_tree(struct verifier *verifier);

#endif
