/* What scans share, in a transaction or not. */
#ifndef VERSHM_API_SCAN_H
#define VERSHM_API_SCAN_H

#include "api/argument.h"

/* `value` is NULL for VERSHM_KEYS_ONLY. */
HOT vershm_record scan_record(vershm_bytes key, const void *value, const struct reading *reading)
{
    return (vershm_record){sizeof(vershm_record), key, vershm_mem(value, reading->size),
                           reading->version, reading->deadline_ms};
}

#endif
