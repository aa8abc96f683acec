#include "store.h"

#include "message.h"
#include "options.h"

vershm_options creation_options(const struct call *call)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.max_size = option_size(call, "max-size", options.max_size);
    options.mode = option_mode(call, "mode", options.mode);
    return options;
}

int open_store(const char *path, uint32_t flags, vershm **db)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = flags;
    return report_file(vershm_open(path, &options, db));
}
