#include "key_list.h"

#include <stdlib.h>

bool key_list_add(struct key_list *list, vershm_bytes key)
{
    uint16_t size = (uint16_t)key.size;
    size_t needed = list->used + sizeof size + size;
    if (needed > list->capacity) {
        char *more = realloc(list->bytes, 2 * needed);
        if ((list->out_of_memory = !more))
            return false;
        list->bytes = more;
        list->capacity = 2 * needed;
    }
    memcpy(list->bytes + list->used, &size, sizeof size);
    memcpy(list->bytes + list->used + sizeof size, key.data, size);
    list->used = needed;
    list->count++;
    return true;
}

PyObject *key_list_unpack(const struct key_list *list)
{
    PyObject *keys = list->out_of_memory ? PyErr_NoMemory() : PyList_New(list->count);
    const char *at = list->bytes;
    for (Py_ssize_t i = 0; keys && i < list->count; i++) {
        uint16_t size = 0;
        memcpy(&size, at, sizeof size);
        PyObject *key = key_to_text(vershm_mem(at + sizeof size, size));
        if (!key || PyList_SetItem(keys, i, key) != 0)
            Py_CLEAR(keys);
        at += sizeof size + size;
    }
    return keys;
}
