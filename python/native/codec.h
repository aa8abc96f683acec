/* Turning values into bytes, and back. */
#ifndef NATIVE_CODEC_H
#define NATIVE_CODEC_H

#include "argument.h"

enum codec_kind {
    CODEC_BYTES,
    CODEC_TEXT,
    CODEC_CALLS,  /* Of dumps and loads. */
    CODEC_PICKLE, /* The same, but an int is stored as add() has it. */
};

struct codec {
    enum codec_kind kind;
    PyObject *dumps;
    PyObject *loads;
};

bool codec_encode(const struct codec *codec, PyObject *value, struct data *data);

/* Takes the reference to the bytes over. */
PyObject *codec_decode(const struct codec *codec, PyObject *bytes);

#endif
