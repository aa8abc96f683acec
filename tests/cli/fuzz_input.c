/* Fuzzes what reads the input of load and apply. Beyond not crashing, the reader must agree with
 * Jansson's own reading of each whole line, and take back what a dump of the result prints. */
#include "base/text.h"
#include "formats/edit.h"
#include "formats/json.h"
#include "formats/lines.h"

#include <assert.h>
#include <fcntl.h>
#include <jansson.h>
#include <stdlib.h>
#include <unistd.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static bool same(const struct buffer *buffer, vershm_bytes bytes)
{
    return bytes_compare(buffer_bytes(buffer), bytes) == 0;
}

static json_t *parse_whole(vershm_bytes text, json_error_t *error)
{
    return json_loadb(
        text.data, text.size,
        JSON_DECODE_ANY | JSON_ALLOW_NUL | JSON_DECODE_INT_AS_REAL | JSON_REJECT_DUPLICATES, error);
}

static void check_member(const json_t *member, const struct buffer *bytes)
{
    if (json_is_string(member)) {
        assert(same(bytes, vershm_mem(json_string_value(member), json_string_length(member))));
    } else if (member) {
        json_t *stored = parse_whole(buffer_bytes(bytes), NULL);
        assert(json_equal(stored, member));
        json_decref(stored);
    }
}

static void check_time(const json_t *member, int64_t time_ms)
{
    if (!member || json_is_null(member)) {
        assert(time_ms == VERSHM_NO_EXPIRY);
    } else if (json_is_string(member)) {
        assert(time_ms == strtoll(json_string_value(member), NULL, 10));
    } else {
        double excess = (double)time_ms - json_number_value(member);
        assert(json_is_number(member) && excess >= 0 && excess <= 1);
    }
}

static void check_against_jansson(vershm_bytes line, const struct edit *edit)
{
    json_error_t error;
    json_t *object = parse_whole(line, &error);
    /* The line's own braces are one level more than the reader counts. */
    if (!object && json_error_code(&error) == json_error_stack_overflow)
        return;
    assert(json_is_object(object));
    check_member(json_object_get(object, "key"), &edit->key);
    check_member(json_object_get(object, "value"), &edit->value);
    assert(edit->deletes == json_is_true(json_object_get(object, "delete")));
    assert((edit->expected != VERSHM_ANY) == (json_object_get(object, "if_version") != NULL));
    check_time(json_object_get(object, "expires_at_ms"), edit->expires_at_ms);
    check_time(json_object_get(object, "ttl_ms"), edit->ttl_ms);
    json_decref(object);
}

static void check_round_trip(const struct edit *edit)
{
    char *line;
    size_t size;
    FILE *out = open_memstream(&line, &size);
    assert(out);
    write_json_record(out, &(vershm_record){.key = buffer_bytes(&edit->key),
                                            .value = buffer_bytes(&edit->value),
                                            .version = 1,
                                            .expires_at_ms = edit->expires_at_ms});
    fclose(out);
    struct edit again = {0};
    struct cause cause;
    enum edit_result result = edit_parse(vershm_mem(line, size - 1), DIALECT_LOAD, &again, &cause);
    assert(result == EDIT_PARSED);
    assert(same(&again.key, buffer_bytes(&edit->key)));
    assert(same(&again.value, buffer_bytes(&edit->value)));
    assert(again.expires_at_ms == edit->expires_at_ms);
    edit_free(&again);
    free(line);
}

static void check_line(vershm_bytes line, enum edit_dialect dialect, struct edit *edit)
{
    struct cause cause = {""};
    enum edit_result result = edit_parse(line, dialect, edit, &cause);
    if (result == EDIT_PARSED) {
        check_against_jansson(line, edit);
        check_round_trip(edit);
    } else if (result == EDIT_REFUSED) {
        assert(cause.text[0]);
        free(escaped(vershm_str(cause.text), ESCAPE_SENTENCE));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    /* In a pipe in packet mode, each read gets one write. So characters and line ends are cut. */
    enum { PIECES = 8 };
    int ends[2];
    if (pipe2(ends, O_DIRECT | O_NONBLOCK) != 0)
        abort();
    size_t step = size / PIECES + 1;
    for (size_t done = 0; done < size; done += step) {
        if (write(ends[1], data + done, size - done < step ? size - done : step) < 0)
            break;
    }
    close(ends[1]);
    struct lines lines = lines_open(ends[0]);
    struct edit edit = {0};
    for (vershm_bytes line; lines_next(&lines, &line) == LINE_READ;) {
        check_line(line, DIALECT_LOAD, &edit);
        check_line(line, DIALECT_APPLY, &edit);
    }
    edit_free(&edit);
    lines_close(&lines);
    close(ends[0]);
    return 0;
}
