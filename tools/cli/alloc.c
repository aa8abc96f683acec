#include "alloc.h"

#include "message.h"

#include <stdio.h>
#include <stdlib.h>

void out_of_memory(void)
{
    fputs("vershm: out of memory\n", stderr);
    exit(CODE_SYSTEM);
}

void *allocate(size_t count, size_t size)
{
    void *items = calloc(count ? count : 1, size);
    if (!items)
        out_of_memory();
    return items;
}

void *grow(void *items, size_t *capacity, size_t needed, size_t item_size)
{
    if (items && needed <= *capacity)
        return items;
    size_t doubled = *capacity ? *capacity * 2 : 16;
    *capacity = needed > doubled ? needed : doubled;
    void *moved = reallocarray(items, *capacity, item_size);
    if (!moved)
        out_of_memory();
    return moved;
}

char *buffer_reserve(struct buffer *buffer, size_t extra)
{
    buffer->data = grow(buffer->data, &buffer->capacity, buffer->size + extra, 1);
    return buffer->data + buffer->size;
}

void buffer_append(struct buffer *buffer, vershm_bytes bytes)
{
    char *end = buffer_reserve(buffer, bytes.size);
    if (bytes.size)
        memcpy(end, bytes.data, bytes.size);
    buffer->size += bytes.size;
}

vershm_bytes buffer_bytes(const struct buffer *buffer)
{
    return vershm_mem(buffer->data ? buffer->data : "", buffer->size);
}

vershm_bytes bytes_copy(vershm_bytes bytes)
{
    void *copy = allocate(bytes.size, 1);
    if (bytes.size)
        memcpy(copy, bytes.data, bytes.size);
    return vershm_mem(copy, bytes.size);
}

void bytes_free(vershm_bytes bytes)
{
    free((void *)bytes.data);
}

int bytes_compare(vershm_bytes left, vershm_bytes right)
{
    size_t common = left.size < right.size ? left.size : right.size;
    int order = common ? memcmp(left.data, right.data, common) : 0;
    return order ? order : (left.size > right.size) - (left.size < right.size);
}
