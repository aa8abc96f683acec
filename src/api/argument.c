#include "api/argument.h"

#include <errno.h>
#include <inttypes.h>
#include <limits.h>

vershm_status refuse_key(vershm_bytes key)
{
    if (key.size > VERSHM_MAX_KEY_SIZE)
        return fail(VERSHM_TOO_BIG, "a key of %zu bytes is past the limit of %d", key.size,
                    VERSHM_MAX_KEY_SIZE);
    return fail(VERSHM_INVALID, "a key must not be %s", key.size ? "NULL" : "empty");
}

vershm_status refuse_value(vershm_bytes value)
{
    if (value.size > VERSHM_MAX_VALUE_SIZE)
        return fail(VERSHM_TOO_BIG, "a value of %zu bytes is past the limit of %d (16 MiB)",
                    value.size, VERSHM_MAX_VALUE_SIZE);
    return fail(VERSHM_INVALID, "a value of %zu bytes must not be NULL", value.size);
}

int64_t deadline_from_ttl(int64_t ttl_ms)
{
    if (ttl_ms == VERSHM_NO_EXPIRY || ttl_ms == VERSHM_KEEP_EXPIRY)
        return ttl_ms;
    /* So that it stays expired if the clock is set back. */
    if (ttl_ms <= 0)
        return 0;
    int64_t now_ms = os_wall_ms();
    return now_ms + min_i64(ttl_ms, VERSHM_NO_EXPIRY - 1 - now_ms);
}

vershm_status check_struct(const void *given, size_t size, const char *name)
{
    uint32_t struct_size = *(const uint32_t *)given;
    if (struct_size < size)
        return fail(VERSHM_INVALID,
                    "%s has a struct_size of %" PRIu32 "; start from its _INIT macro", name,
                    struct_size);
    return VERSHM_OK;
}

vershm_status take_struct(void *defaults, const void *given, size_t size, const char *name)
{
    enum { PLAUSIBLE_BYTES = 4096 };
    vershm_status status = given ? check_struct(given, size, name) : VERSHM_OK;
    if (!given || status != VERSHM_OK)
        return status;
    uint32_t struct_size = *(const uint32_t *)given;
    for (size_t i = size; i < struct_size; i++)
        if (struct_size > PLAUSIBLE_BYTES || ((const unsigned char *)given)[i])
            return fail(VERSHM_INVALID, "%s has fields that this release does not know", name);
    memcpy(defaults, given, size);
    return VERSHM_OK;
}

vershm_status check_path(const char *path)
{
    if (!path || !path[0])
        return fail(VERSHM_INVALID, "a path must not be %s", path ? "empty" : "NULL");
    if (strlen(path) < PATH_MAX)
        return VERSHM_OK;
    errno = ENAMETOOLONG;
    return fail_system("cannot use a path of %zu bytes", strlen(path));
}

vershm_status take_options(vershm_options *options, const vershm_options *given)
{
    *options = (vershm_options)VERSHM_OPTIONS_INIT;
    vershm_status status = take_struct(options, given, sizeof *options, "vershm_options");
    if (status != VERSHM_OK)
        return status;
    uint32_t eviction = EVICTION_OPTIONS | VERSHM_NO_EVICT;
    uint32_t order = VERSHM_ORDERED | VERSHM_UNORDERED;
    if (options->flags & ~(VERSHM_CREATE | VERSHM_RDONLY | VERSHM_PRIVATE | eviction | order))
        return fail(VERSHM_INVALID, "the flags %#" PRIx32 " are not all known", options->flags);
    if (__builtin_popcount(options->flags & eviction) > 1)
        return fail(VERSHM_INVALID, "the flags choose more than one kind of eviction");
    if ((options->flags & order) == order)
        return fail(VERSHM_INVALID, "the flags ask for a store that is both ordered and unordered");
    if (options->mode & ~0777U)
        return fail(VERSHM_INVALID, "the mode %#" PRIo32 " is more than permissions",
                    options->mode);
    if (options->max_size && options->max_size < VERSHM_MIN_STORE_SIZE)
        return fail(VERSHM_INVALID, "a max_size of %" PRIu64 " is below the least, %d (2 MiB)",
                    options->max_size, VERSHM_MIN_STORE_SIZE);
    return check_timeout(options->lock_timeout_ms);
}

vershm_status take_range(vershm_range *range, const vershm_range *given, struct span *span)
{
    *range = (vershm_range)VERSHM_RANGE_INIT;
    vershm_status status;
    if ((status = take_struct(range, given, sizeof *range, "vershm_range")) != VERSHM_OK ||
        (status = check_array(range->prefix.data, range->prefix.size, "the prefix")) != VERSHM_OK ||
        (status = check_array(range->from.data, range->from.size, "from")) != VERSHM_OK ||
        (status = check_array(range->to.data, range->to.size, "to")) != VERSHM_OK)
        return status;
    if (range->flags & ~(uint32_t)(VERSHM_REVERSE | VERSHM_KEYS_ONLY | VERSHM_ANY_ORDER))
        return fail(VERSHM_INVALID, "the range's flags %#" PRIx32 " are not all known",
                    range->flags);
    span_of_range(span, range);
    return VERSHM_OK;
}

vershm_status take_observer(vershm_observer *observer, const vershm_observer *given)
{
    *observer = (vershm_observer)VERSHM_OBSERVER_INIT;
    return take_struct(observer, given, sizeof *observer, "vershm_observer");
}
