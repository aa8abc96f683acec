/* Private memory that grows to fit what is put into it. Its owner frees `bytes`. */
#ifndef VERSHM_BUFFER_H
#define VERSHM_BUFFER_H

#include "system/base.h"

struct buffer {
    unsigned char *bytes;
    size_t capacity;
};

/* Keeps the contents, which may move. */
INTERNAL vershm_status buffer_fit(struct buffer *buffer, size_t size);

#endif
