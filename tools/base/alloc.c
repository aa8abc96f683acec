#include "base/alloc.h"

#include <stdlib.h>

static void *required(void *memory)
{
    if (!memory)
        out_of_memory();
    return memory;
}

void *allocate(size_t count, size_t size)
{
    return required(calloc(count ? count : 1, size));
}

void *try_grow(void *items, size_t *capacity, size_t needed, size_t item_size)
{
    if (items && needed <= *capacity)
        return items;
    size_t doubled = *capacity ? *capacity * 2 : 16;
    size_t wanted = needed > doubled ? needed : doubled;
    void *moved = reallocarray(items, wanted, item_size);
    if (moved)
        *capacity = wanted;
    return moved;
}

void *grow(void *items, size_t *capacity, size_t needed, size_t item_size)
{
    return required(try_grow(items, capacity, needed, item_size));
}

char *buffer_try_reserve(struct buffer *buffer, size_t extra)
{
    char *data = try_grow(buffer->data, &buffer->capacity, buffer->size + extra, 1);
    if (!data)
        return NULL;
    buffer->data = data;
    return data + buffer->size;
}

char *buffer_reserve(struct buffer *buffer, size_t extra)
{
    return required(buffer_try_reserve(buffer, extra));
}

bool buffer_try_append(struct buffer *buffer, vershm_bytes bytes)
{
    char *end = buffer_try_reserve(buffer, bytes.size);
    if (!end)
        return false;
    if (bytes.size)
        memcpy(end, bytes.data, bytes.size);
    buffer->size += bytes.size;
    return true;
}

void buffer_append(struct buffer *buffer, vershm_bytes bytes)
{
    if (!buffer_try_append(buffer, bytes))
        out_of_memory();
}

vershm_bytes buffer_bytes(const struct buffer *buffer)
{
    return vershm_mem(buffer->data ? buffer->data : "", buffer->size);
}

struct printing {
    struct buffer *buffer;
    printer *print;
    const void *context;
    FILE *out;
    bool cut;
};

static ssize_t take_printed(void *context, const char *data, size_t size)
{
    struct printing *printing = context;
    printing->cut = printing->cut || !buffer_try_append(printing->buffer, vershm_mem(data, size));
    return (ssize_t)size;
}

static void run_printer(void *context)
{
    const struct printing *printing = context;
    printing->print(printing->out, printing->context);
}

/* open_memstream() will not do: glibc's drops what it has no memory for, and reports no error. */
bool buffer_try_print(struct buffer *buffer, printer *print, const void *context)
{
    size_t size = buffer->size;
    struct printing printing = {.buffer = buffer, .print = print, .context = context};
    printing.out = fopencookie(&printing, "w", (cookie_io_functions_t){.write = take_printed});
    if (!printing.out)
        return false;
    bool finished = within_memory(run_printer, &printing);
    bool whole = fclose(printing.out) == 0 && finished && !printing.cut;
    if (!whole)
        buffer->size = size;
    return whole;
}

vershm_bytes bytes_copy(vershm_bytes bytes)
{
    void *data = required(malloc(bytes.size ? bytes.size : 1));
    if (bytes.size)
        memcpy(data, bytes.data, bytes.size);
    return vershm_mem(data, bytes.size);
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
