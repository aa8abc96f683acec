/* The API's calls that give text and need no store. */
#include "system/error.h"

const char *vershm_version(void)
{
    return VERSHM_RELEASE;
}

const char *vershm_last_error(void)
{
    return error_sentence();
}

const char *vershm_strerror(vershm_status status)
{
    static const char *const phrases[] = {
        [VERSHM_OK] = "success",
        [VERSHM_NOT_FOUND] = "not found",
        [VERSHM_STALE] = "stale version",
        [VERSHM_CONFLICT] = "transaction conflict",
        [VERSHM_BUSY] = "locked",
        [VERSHM_TIMEOUT] = "timed out",
        [VERSHM_DEADLOCK] = "deadlock",
        [VERSHM_OUT_OF_RANGE] = "out of range",
        [VERSHM_NOT_INTEGER] = "not an integer",
        [VERSHM_TOO_SMALL] = "buffer too small",
        [VERSHM_TOO_BIG] = "past a limit",
        [VERSHM_FULL] = "store or filesystem full",
        [VERSHM_READ_ONLY] = "read-only handle",
        [VERSHM_INVALID] = "invalid use",
        [VERSHM_INCOMPATIBLE] = "not a compatible store",
        [VERSHM_CORRUPT] = "damaged",
        [VERSHM_SYSTEM] = "system error",
        [VERSHM_CANCELLED] = "cancelled",
        [VERSHM_PENDING] = "still waiting",
    };
    return (size_t)status < sizeof phrases / sizeof *phrases ? phrases[status] : "unknown status";
}
