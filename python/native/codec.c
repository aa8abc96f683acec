#include "codec.h"

static bool encode_plainly(PyObject *value, const char *what, const char *wanted, struct data *data)
{
    if (PyBytes_CheckExact(value) || PyObject_CheckBuffer(value))
        return data_from_buffer(value, data);
    return PyUnicode_Check(value) ? data_from_text(value, "strict", data)
                                  : refuse_type(what, wanted, value);
}

static bool is_counter(PyObject *value)
{
    int overflow = 0;
    if (!PyLong_CheckExact(value))
        return false;
    (void)PyLong_AsLongLongAndOverflow(value, &overflow);
    return !overflow;
}

bool codec_encode(const struct codec *codec, PyObject *value, struct data *data)
{
    if (codec->kind == CODEC_BYTES)
        return encode_plainly(
            value, "a value",
            "bytes or str unless the store is opened with a codec, such as 'json'", data);
    if (codec->kind == CODEC_TEXT)
        return PyUnicode_Check(value) ? data_from_text(value, "surrogateescape", data)
                                      : refuse_type("a value of the codec 'text'", "str", value);
    PyObject *dumped = codec->kind == CODEC_PICKLE && is_counter(value)
                           ? PyObject_Str(value)
                           : PyObject_CallFunctionObjArgs(codec->dumps, value, NULL);
    bool encoded = dumped && encode_plainly(dumped, "the result of dumps", "bytes or str", data);
    Py_XDECREF(dumped);
    return encoded;
}

/* No pickle begins with a digit or a sign. */
static bool is_decimal(const char *text)
{
    return *text == '-' || (*text >= '0' && *text <= '9');
}

PyObject *codec_decode(const struct codec *codec, PyObject *bytes)
{
    if (codec->kind == CODEC_BYTES)
        return bytes;
    PyObject *value;
    if (codec->kind == CODEC_TEXT)
        value = PyUnicode_FromEncodedObject(bytes, "utf-8", "surrogateescape");
    else if (codec->kind == CODEC_PICKLE && is_decimal(PyBytes_AsString(bytes)))
        value = PyNumber_Long(bytes);
    else
        value = PyObject_CallFunctionObjArgs(codec->loads, bytes, NULL);
    Py_DECREF(bytes);
    return value;
}
