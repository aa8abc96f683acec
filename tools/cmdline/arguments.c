#include "cmdline/arguments.h"

#include "base/interrupt.h"
#include "base/message.h"
#include "cmdline/options.h"
#include "formats/base64.h"
#include "views/metrics.h"

#include <stdlib.h>

vershm_options creation_options(const struct call *call)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.max_size = option_size(call, "max-size", options.max_size);
    if (option_given(call, "max-size") &&
        (options.max_size < VERSHM_MIN_STORE_SIZE || options.max_size > VERSHM_MAX_STORE_SIZE))
        usage_error(call->command, "--max-size must be from %dM to %dG",
                    VERSHM_MIN_STORE_SIZE >> 20, (int)(VERSHM_MAX_STORE_SIZE >> 30));
    options.mode = option_mode(call, "mode", options.mode);
    options_exclude(call, "evict", "evict-expiring");
    options_exclude(call, "evict", "no-evict");
    options_exclude(call, "evict-expiring", "no-evict");
    options_exclude(call, "ordered", "no-ordered");
    for (const struct store_option *option = store_options; option->name; option++) {
        if (option_given(call, option->name))
            options.flags |= option->flag;
    }
    if (option_given(call, "no-evict"))
        options.flags |= VERSHM_NO_EVICT;
    if (option_given(call, "no-ordered"))
        options.flags |= VERSHM_UNORDERED;
    return options;
}

bool lacks_cap(const vershm_options *options)
{
    return (options->flags & (VERSHM_EVICT | VERSHM_EVICT_EXPIRING)) && !options->max_size;
}

int advise_on_cap(const vershm_options *options, int code)
{
    if (code == CODE_USAGE && lacks_cap(options))
        say("add --max-size, the size at which eviction begins");
    return code;
}

int open_store(const char *path, uint32_t flags, vershm **db)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = flags;
    return report_file(vershm_open(path, &options, db));
}

vershm *open_reader(const struct call *call)
{
    vershm *db;
    int code = open_store(call->args[0], VERSHM_RDONLY, &db);
    if (code != CODE_DONE)
        exit(code);
    return db;
}

vershm *open_writer(const struct call *call)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = 0;
    options.lock_timeout_ms = option_duration_ms(call, "timeout", options.lock_timeout_ms);
    interrupt_closes_store(call->args[0]);
    vershm *db;
    int code = report_file(vershm_open(call->args[0], &options, &db));
    if (code != CODE_DONE)
        exit(code);
    return db;
}

void require_key_size(const struct call *call, vershm_bytes key)
{
    if (key.size == 0 || key.size > VERSHM_MAX_KEY_SIZE)
        usage_error(call->command, "keys and names have 1 to %d bytes, not %zu",
                    VERSHM_MAX_KEY_SIZE, key.size);
}

vershm_bytes key_argument(const struct call *call)
{
    static struct buffer decoded;
    vershm_bytes key = vershm_str(call->args[1]);
    if (option_given(call, "base64-key")) {
        if (!base64_decode(call->args[1], &decoded))
            usage_error(call->command, "'%s' is not base64", call->args[1]);
        key = buffer_bytes(&decoded);
    }
    require_key_size(call, key);
    return key;
}

vershm_bytes prefix_argument(const struct call *call)
{
    return vershm_str(call->args[1] ? call->args[1] : "");
}

static vershm_bytes bound_option(const struct call *call, const char *name)
{
    const char *text = option_text(call, name);
    return vershm_str(text ? text : "");
}

vershm_range range_arguments(const struct call *call)
{
    vershm_range range = VERSHM_RANGE_INIT;
    range.flags = option_given(call, "reverse") ? VERSHM_REVERSE : 0;
    range.prefix = prefix_argument(call);
    range.from = bound_option(call, "from");
    range.to = bound_option(call, "to");
    range.limit = option_uint(call, "limit", UINT64_MAX, 0);
    /* To the library a limit of 0 is no limit, so ask for a range that holds nothing. */
    if (option_given(call, "limit") && range.limit == 0)
        range.from = range.to = vershm_str("0");
    return range;
}

int conflict_exit_code(const struct call *call)
{
    return (int)option_uint(call, "conflict-exit-code", 255, CODE_BUSY);
}
