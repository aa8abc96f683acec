/* Fuzzes the text that the gateway reads by itself. An input is two lines: a stored value and a
 * patch. The first also serves as a list of entity tags. */
#include "serve/etag.h"
#include "serve/merge.h"

#include <stdlib.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void require(bool holds)
{
    if (!holds)
        abort();
}

static json_t *load(vershm_bytes text)
{
    size_t flags = JSON_DECODE_ANY | JSON_DECODE_INT_AS_REAL | JSON_ALLOW_NUL;
    return json_loadb(text.data, text.size, flags, NULL);
}

/* The members that the patch does not name are as Jansson alone reads them in the target. */
static void check_untouched(json_t *target, json_t *patch, json_t *result)
{
    require(result != NULL);
    if (patch && !json_is_object(patch))
        require(json_equal(result, patch));
    for (void *at = json_object_iter(target); at && json_is_object(patch);
         at = json_object_iter_next(target, at)) {
        const char *name = json_object_iter_key(at);
        require(json_object_get(patch, name) ||
                json_equal(json_object_iter_value(at), json_object_get(result, name)));
    }
    json_decref(target);
    json_decref(patch);
    json_decref(result);
}

static void check_merge(vershm_bytes target, vershm_bytes patch)
{
    struct buffer once = {0};
    struct buffer twice = {0};
    json_error_t error;
    if (merge_patch(target, patch, &once, &error) != MERGE_OK)
        return;
    check_untouched(load(target), load(patch), load(buffer_bytes(&once)));
    require(merge_patch(buffer_bytes(&once), patch, &twice, &error) == MERGE_OK);
    require(bytes_compare(buffer_bytes(&once), buffer_bytes(&twice)) == 0);
    free(once.data);
    free(twice.data);
}

static void check_list(vershm_bytes text)
{
    char *list = strndup(text.data, text.size);
    require(list != NULL);
    struct etag etag = etag_of(0, 7);
    if (etag_list_is_valid(list) && etag_list_matches(list, &etag, ETAG_STRONG))
        require(strcmp(list, "*") == 0 || strchr(list, '7'));
    free(list);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const uint8_t *newline = memchr(data, '\n', size);
    if (!newline)
        return 0;
    vershm_bytes first = vershm_mem(data, (size_t)(newline - data));
    check_list(first);
    check_merge(first, vershm_mem(newline + 1, size - first.size - 1));
    return 0;
}
