/* Keys that a visitor collects without the GIL. */
#ifndef NATIVE_KEY_LIST_H
#define NATIVE_KEY_LIST_H

#include "argument.h"

/* It starts as all zero. */
struct key_list {
    char *bytes; /* For the user to free. Each key follows its size, a uint16_t. */
    size_t used;
    size_t capacity;
    Py_ssize_t count;
    bool out_of_memory;
};

/* Does not touch Python. False: there is no memory, and unpacking will raise. */
bool key_list_add(struct key_list *list, vershm_bytes key);

/* A list of str. */
PyObject *key_list_unpack(const struct key_list *list);

#endif
