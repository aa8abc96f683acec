#include "serve/merge.h"

#include "formats/json.h"

#include <stdio.h>
#include <stdlib.h>

enum { LOAD_FLAGS = JSON_DECODE_ANY | JSON_REJECT_DUPLICATES | JSON_ALLOW_NUL };

/* All that a merge holds beside Jansson's values, so that it can be left at any allocation. */
struct merging {
    vershm_bytes target;
    vershm_bytes patch;
    struct buffer aside;   /* The numbers as they were written. */
    struct buffer scratch; /* A text with stand-ins. */
    struct buffer *result;
    json_error_t *error;
    enum merge_status status;
};

static bool is_one_of(char letter, const char *set)
{
    return letter && strchr(set, letter);
}

/* The first number in valid JSON, or in what follows an earlier number. Empty if there is none. */
static vershm_bytes find_number(const char *text, const char *end)
{
    for (bool in_string = false; text < end; text++) {
        if (*text == '\\')
            text++;
        else if (*text == '"')
            in_string = !in_string;
        else if (!in_string && is_one_of(*text, "-0123456789"))
            break;
    }
    size_t size = 0;
    while (text + size < end && is_one_of(text[size], "-0123456789+.eE"))
        size++;
    return vershm_mem(text, size);
}

typedef void number_writer(struct buffer *out, vershm_bytes number, struct buffer *aside);

static void write_stand_in(struct buffer *out, vershm_bytes number, struct buffer *aside)
{
    char offset[24];
    snprintf(offset, sizeof offset, "%zu", aside->size);
    buffer_append(out, vershm_str(offset));
    buffer_append(aside, number);
    buffer_append(aside, vershm_mem("", 1));
}

static void write_original(struct buffer *out, vershm_bytes stand_in, struct buffer *aside)
{
    buffer_append(out, vershm_str(aside->data + strtoul(stand_in.data, NULL, 10)));
}

/* Copies valid JSON to out, leaving its numbers to write_number. */
static void replace_numbers(struct buffer *out, vershm_bytes json, number_writer *write_number,
                            struct buffer *aside)
{
    const char *text = json.data;
    const char *end = text + json.size;
    while (text < end) {
        vershm_bytes number = find_number(text, end);
        const char *start = number.data;
        buffer_append(out, vershm_mem(text, (size_t)(start - text)));
        if (number.size)
            write_number(out, number, aside);
        text = start + number.size;
    }
}

/* Windows tools write one, and RFC 8259 lets a reader ignore it. */
static vershm_bytes without_byte_order_mark(vershm_bytes text)
{
    bool marked = text.size >= 3 && memcmp(text.data, "\xEF\xBB\xBF", 3) == 0;
    return marked ? vershm_mem((const char *)text.data + 3, text.size - 3) : text;
}

static json_t *load(struct merging *merging, vershm_bytes text)
{
    text = without_byte_order_mark(text);
    /* Judge the text as it is first, so that an error quotes it and not the stand-ins. */
    json_t *json =
        json_loadb(text.data, text.size, LOAD_FLAGS | JSON_DECODE_INT_AS_REAL, merging->error);
    if (!json)
        return NULL;
    json_decref(json);
    merging->scratch.size = 0;
    replace_numbers(&merging->scratch, text, write_stand_in, &merging->aside);
    return json_loadb(merging->scratch.data, merging->scratch.size, LOAD_FLAGS, merging->error);
}

static void dump(struct merging *merging, const json_t *json)
{
    merging->scratch.size = 0;
    append_json(&merging->scratch, json);
    *buffer_reserve(&merging->scratch, 1) = '\0'; /* Ends a stand-in that is the whole text. */
    replace_numbers(merging->result, buffer_bytes(&merging->scratch), write_original,
                    &merging->aside);
}

/* Merges one level of two objects, and appends the pairs of objects below it to pending. */
static void merge_members(json_t *target, json_t *patch, json_t *pending)
{
    for (void *at = json_object_iter(patch); at; at = json_object_iter_next(patch, at)) {
        const char *name = json_object_iter_key(at);
        json_t *value = json_object_iter_value(at);
        if (json_is_null(value)) {
            json_object_del(target, name);
        } else if (!json_is_object(value)) {
            json_object_set(target, name, value);
        } else {
            if (!json_is_object(json_object_get(target, name)))
                json_object_set_new(target, name, json_object());
            json_t *pair = json_pack("[OO]", json_object_get(target, name), value);
            json_array_append_new(pending, pair);
        }
    }
}

/* Changes target, and gives a new reference to the result. */
static json_t *merge(json_t *target, json_t *patch)
{
    if (!json_is_object(patch))
        return json_incref(patch);
    json_t *result = json_is_object(target) ? json_incref(target) : json_object();
    json_t *pending = json_pack("[[OO]]", result, patch);
    for (size_t i = 0; i < json_array_size(pending); i++) {
        json_t *pair = json_array_get(pending, i);
        merge_members(json_array_get(pair, 0), json_array_get(pair, 1), pending);
    }
    json_decref(pending);
    return result;
}

static void run_merge(void *context)
{
    struct merging *merging = context;
    json_t *patch = load(merging, merging->patch);
    json_t *target = patch ? load(merging, merging->target) : NULL;
    merging->status = target ? MERGE_OK : patch ? MERGE_BAD_TARGET : MERGE_BAD_PATCH;
    if (merging->status == MERGE_OK) {
        json_t *merged = merge(target, patch);
        dump(merging, merged);
        json_decref(merged);
    }
    json_decref(target);
    json_decref(patch);
}

enum merge_status merge_patch(vershm_bytes target, vershm_bytes patch, struct buffer *result,
                              json_error_t *error)
{
    struct merging merging = {.target = target, .patch = patch, .result = result, .error = error};
    bool finished = within_memory(run_merge, &merging);
    free(merging.aside.data);
    free(merging.scratch.data);
    return finished ? merging.status : MERGE_NO_MEMORY;
}
