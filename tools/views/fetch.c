#include "views/fetch.h"

enum { FIRST_READ_BYTES = 1000 }; /* Small enough for malloc's per-thread cache. */

vershm_status fetch_record(vershm *db, vershm_bytes key, struct buffer *value,
                           vershm_record *record)
{
    *record = (vershm_record)VERSHM_RECORD_INIT;
    if (!value) {
        vershm_status status = vershm_get_record(db, key, NULL, 0, record);
        return status == VERSHM_TOO_SMALL ? VERSHM_OK : status;
    }
    value->size = 0;
    /* The record may grow between two tries. */
    for (size_t size = FIRST_READ_BYTES;; size = record->value.size) {
        char *data = buffer_try_reserve(value, size);
        if (!data)
            return VERSHM_CANCELLED;
        vershm_status status = vershm_get_record(db, key, data, value->capacity, record);
        if (status == VERSHM_OK)
            value->size = record->value.size;
        if (status != VERSHM_TOO_SMALL)
            return status;
    }
}
