/* Allocation. Without memory, a function with "try" in its name returns NULL or false and has
 * changed nothing; the others call out_of_memory(). */
#ifndef BASE_ALLOC_H
#define BASE_ALLOC_H

#include "base/shortage.h"

#include <stdio.h>
#include <vershm.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* Zeroed. */
void *allocate(size_t count, size_t size);

/* Gives items, moved if need be so that `needed` of them fit. */
void *grow(void *items, size_t *capacity, size_t needed, size_t item_size);
void *try_grow(void *items, size_t *capacity, size_t needed, size_t item_size);

/* Bytes that grow. Start from {0}; free data. */
struct buffer {
    char *data;
    size_t size;
    size_t capacity;
};

/* Makes room for `extra` more bytes and gives their address. */
char *buffer_reserve(struct buffer *buffer, size_t extra);
char *buffer_try_reserve(struct buffer *buffer, size_t extra);
void buffer_append(struct buffer *buffer, vershm_bytes bytes);
bool buffer_try_append(struct buffer *buffer, vershm_bytes bytes);
vershm_bytes buffer_bytes(const struct buffer *buffer);

/* Appends all that print writes. print runs within_memory(). */
typedef void printer(FILE *out, const void *context);
bool buffer_try_print(struct buffer *buffer, printer *print, const void *context);

/* A copy, to be freed with bytes_free(). */
vershm_bytes bytes_copy(vershm_bytes bytes);
void bytes_free(vershm_bytes bytes);

/* Bytewise, a prefix first. */
int bytes_compare(vershm_bytes left, vershm_bytes right);

#endif
