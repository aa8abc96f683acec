/* Reading one record, whatever its size. */
#ifndef VIEWS_FETCH_H
#define VIEWS_FETCH_H

#include "base/alloc.h"

/* Reads the value into `value`, together with its version and deadline. If `value` is NULL, only
 * the value's size is read. Gives VERSHM_CANCELLED if there is no memory for the value. */
vershm_status fetch_record(vershm *db, vershm_bytes key, struct buffer *value,
                           vershm_record *record);

#endif
