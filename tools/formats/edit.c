/* Jansson keeps a number as a double or a 64-bit integer, which would change 0.10 and refuse 2^64.
 * So it is given the line's names and values one by one, and says where each ends: a value that is
 * not a string is then stored as the very text that was written. */
#include "formats/edit.h"

#include "base/message.h"
#include "base/number.h"
#include "base/suggest.h"
#include "formats/base64.h"

#include <inttypes.h>
#include <jansson.h>
#include <stdarg.h>
#include <stdlib.h>

enum field {
    KEY,
    KEY_BASE64,
    VALUE,
    VALUE_BASE64,
    VERSION,
    IF_VERSION,
    DELETE,
    EXPIRES_AT_MS,
    TTL_MS,
    FIELD_COUNT
};

static const char *const field_names[FIELD_COUNT] = {
    "key",        "key_base64", "value",         "value_base64", "version",
    "if_version", "delete",     "expires_at_ms", "ttl_ms",
};

struct token {
    json_t *json; /* NULL if the field is absent. */
    vershm_bytes text;
};

struct parser {
    const char *at;
    const char *end;
    struct token fields[FIELD_COUNT];
    struct cause *cause;
};

PRINTF_LIKE(2) static bool refuse(struct parser *parser, const char *format, ...)
{
    va_list list;
    va_start(list, format);
    vsnprintf(parser->cause->text, sizeof parser->cause->text, format, list);
    va_end(list);
    return false;
}

/* Passes over white space. Gives the next character, or NUL at the end. */
static int peek(struct parser *parser)
{
    while (parser->at < parser->end && (*parser->at == ' ' || *parser->at == '\t'))
        parser->at++;
    return parser->at < parser->end ? *parser->at : '\0';
}

static bool take(struct parser *parser, char wanted)
{
    bool found = peek(parser) == wanted;
    parser->at += found;
    return found;
}

static bool refuse_syntax(struct parser *parser, const char *wanted)
{
    enum { SHOWN_SIZE = 20 };
    if (!peek(parser))
        return refuse(parser, "the line ends where %s should be; each object takes one whole line",
                      wanted);
    size_t left = (size_t)(parser->end - parser->at);
    return refuse(parser, "expected %s at '%.*s'", wanted,
                  left < SHOWN_SIZE ? (int)left : SHOWN_SIZE, parser->at);
}

static bool refuse_large_value(struct parser *parser)
{
    return refuse(parser, "the value is over the limit of %d bytes (16 MiB)",
                  VERSHM_MAX_VALUE_SIZE);
}

static bool parse_token(struct parser *parser, struct token *token)
{
    static const size_t flags = JSON_DECODE_ANY | JSON_DISABLE_EOF_CHECK | JSON_ALLOW_NUL |
                                JSON_DECODE_INT_AS_REAL | JSON_REJECT_DUPLICATES;
    int first = peek(parser);
    if (!first)
        return refuse_syntax(parser, "a value");
    /* A tree takes many times the memory of its text: build none that could not be stored. */
    size_t size = (size_t)(parser->end - parser->at);
    bool cut = first != '"' && size > VERSHM_MAX_VALUE_SIZE;
    json_error_t error;
    token->json = json_loadb(parser->at, cut ? VERSHM_MAX_VALUE_SIZE : size, flags, &error);
    if (token->json) {
        token->text = vershm_mem(parser->at, (size_t)error.position);
        parser->at += error.position;
        return true;
    }
    if (cut && error.position > VERSHM_MAX_VALUE_SIZE - 4)
        return refuse_large_value(parser);
    if (json_error_code(&error) == json_error_numeric_overflow)
        return refuse(parser, "a number is beyond 1e308; give the value as a string");
    return refuse(parser, "not valid JSON: %s", error.text);
}

/* Gives the slot for the field of that name, or NULL. */
static struct token *find_field(struct parser *parser, const struct token *name)
{
    struct suggestion near = {.typed = json_string_value(name->json)};
    bool whole = strlen(near.typed) == json_string_length(name->json);
    for (size_t field = 0; field < FIELD_COUNT; field++) {
        if (whole && strcmp(near.typed, field_names[field]) == 0) {
            if (!parser->fields[field].json)
                return &parser->fields[field];
            refuse(parser, "duplicate field \"%s\"", near.typed);
            return NULL;
        }
        suggestion_offer(&near, field_names[field]);
    }
    int shown = name->text.size < 64 ? (int)name->text.size : 64;
    const char *text = name->text.data;
    if (near.best)
        refuse(parser, "unknown field %.*s; did you mean \"%s\"?", shown, text, near.best);
    else
        refuse(parser, "unknown field %.*s; a record's own fields go inside \"value\"", shown,
               text);
    return NULL;
}

static bool parse_member(struct parser *parser)
{
    if (peek(parser) != '"')
        return refuse_syntax(parser, "a field's name in double quotes");
    struct token name = {0};
    if (!parse_token(parser, &name))
        return false;
    struct token *field = find_field(parser, &name);
    json_decref(name.json);
    return field && (take(parser, ':') || refuse_syntax(parser, "':'")) &&
           parse_token(parser, field);
}

static bool parse_object(struct parser *parser)
{
    if (peek(parser) == '[')
        return refuse(parser, "this is an array, but each line must be one object; put each "
                              "element on a line of its own, with no comma after it");
    if (!take(parser, '{'))
        return refuse_syntax(parser, "an object such as {\"key\":\"k\",\"value\":\"v\"}");
    if (peek(parser) != '}') {
        do {
            if (!parse_member(parser))
                return false;
        } while (take(parser, ','));
    }
    if (!take(parser, '}'))
        return refuse_syntax(parser, "',' or '}'");
    return !peek(parser) || refuse_syntax(parser, "the end of the line");
}

static bool has(const struct parser *parser, enum field field)
{
    return parser->fields[field].json != NULL;
}

/* Reads whichever is there of a field and its base64 twin. */
static bool read_bytes(struct parser *parser, enum field plain, enum field twin,
                       struct buffer *bytes)
{
    bytes->size = 0;
    if (has(parser, plain) == has(parser, twin))
        return refuse(parser,
                      has(parser, plain) ? "both \"%s\" and \"%s\" are given"
                                         : "\"%s\" (or \"%s\") is missing",
                      field_names[plain], field_names[twin]);
    enum field field = has(parser, plain) ? plain : twin;
    const struct token *token = &parser->fields[field];
    if (field == VALUE && json_is_null(token->json))
        return refuse(parser, "a \"value\" of null is ambiguous; write \"\" or \"null\", or delete "
                              "the record with apply's \"delete\":true");
    if (field == VALUE && !json_is_string(token->json)) {
        buffer_append(bytes, token->text);
        return true;
    }
    const char *text = json_string_value(token->json);
    if (!text)
        return refuse(parser, "\"%s\" must be a string", field_names[field]);
    size_t size = json_string_length(token->json);
    if (field == plain)
        buffer_append(bytes, vershm_mem(text, size));
    else if (strlen(text) != size || !base64_decode(text, bytes))
        return refuse(parser, "\"%s\" is not standard base64 with padding", field_names[field]);
    return true;
}

static bool read_condition(struct parser *parser, uint64_t *expected)
{
    *expected = VERSHM_ANY;
    if (has(parser, IF_VERSION) &&
        (!parse_uint(parser->fields[IF_VERSION].text, expected) || *expected == VERSHM_ANY))
        return refuse(parser,
                      "\"if_version\" must be a version or 0: plain digits, without quotes");
    return true;
}

/* jq and SQL write null for a field that a record lacks. */
static bool has_time(const struct parser *parser, enum field field)
{
    return has(parser, field) && !json_is_null(parser->fields[field].json);
}

/* Exports write a 64-bit integer in quotes, or as a float if its column has gaps. A fraction is
 * rounded up. */
static bool parse_milliseconds(const struct token *token, uint64_t *time_ms)
{
    const json_t *json = token->json;
    if (json_is_string(json))
        return parse_uint(vershm_mem(json_string_value(json), json_string_length(json)), time_ms);
    if (parse_uint(token->text, time_ms))
        return true;
    /* From 2^53 on, a double no longer holds every integer. */
    double number = json_number_value(json);
    if (!json_is_number(json) || number < 0 || number >= 0x1p53)
        return false;
    *time_ms = (uint64_t)number;
    *time_ms += (double)*time_ms < number;
    return true;
}

/* A negative time is refused, since other stores write -1 for "never". */
static bool read_time(struct parser *parser, enum field field, int64_t max_ms, int64_t *time_ms)
{
    *time_ms = VERSHM_NO_EXPIRY;
    if (!has_time(parser, field))
        return true;
    uint64_t given;
    if (!parse_milliseconds(&parser->fields[field], &given) || given > (uint64_t)max_ms)
        return refuse(parser,
                      "\"%s\" must be a number of milliseconds from 0 to %" PRId64
                      "; leave it out for no expiry",
                      field_names[field], max_ms);
    *time_ms = (int64_t)given;
    return true;
}

/* As seconds, these are the years 2001 to 2286. As milliseconds they lie in 1970, and the record
 * would vanish as it was written. */
static bool looks_like_seconds(int64_t unix_time)
{
    return unix_time > 1000000000 && unix_time < 10000000000;
}

static bool read_expiry(struct parser *parser, struct edit *edit)
{
    if (has_time(parser, EXPIRES_AT_MS) && has_time(parser, TTL_MS))
        return refuse(parser, "both \"expires_at_ms\" and \"ttl_ms\" are given");
    if (edit->deletes && (has_time(parser, EXPIRES_AT_MS) || has_time(parser, TTL_MS)))
        return refuse(parser, "both an expiry and \"delete\":true are given");
    if (!read_time(parser, EXPIRES_AT_MS, VERSHM_NO_EXPIRY, &edit->expires_at_ms) ||
        !read_time(parser, TTL_MS, MAX_TTL_MS, &edit->ttl_ms))
        return false;
    return !looks_like_seconds(edit->expires_at_ms) ||
           refuse(parser,
                  "\"expires_at_ms\" is %" PRId64 ", which is in 1970; if that is in seconds, "
                  "multiply it by 1000",
                  edit->expires_at_ms);
}

/* Passing over a condition, or what may be meant as one, could lose an update. */
static bool check_dialect(struct parser *parser, enum edit_dialect dialect)
{
    if (dialect == DIALECT_LOAD && (has(parser, IF_VERSION) || has(parser, DELETE)))
        return refuse(parser, "\"%s\" is for 'vershm apply'; load only writes",
                      field_names[has(parser, DELETE) ? DELETE : IF_VERSION]);
    if (dialect == DIALECT_APPLY && has(parser, VERSION) && !has(parser, IF_VERSION))
        return refuse(
            parser,
            "\"version\" is ambiguous here; name it \"if_version\" to check it, or leave it out");
    return true;
}

static bool read_action(struct parser *parser, struct edit *edit)
{
    const json_t *deletes = parser->fields[DELETE].json;
    if (deletes && !json_is_boolean(deletes))
        return refuse(parser, "\"delete\" must be true or false, without quotes");
    edit->deletes = json_is_true(deletes);
    edit->value.size = 0;
    if (edit->deletes && (has(parser, VALUE) || has(parser, VALUE_BASE64)))
        return refuse(parser, "both a value and \"delete\":true are given");
    if (!edit->deletes && !read_bytes(parser, VALUE, VALUE_BASE64, &edit->value))
        return false;
    return edit->value.size <= VERSHM_MAX_VALUE_SIZE || refuse_large_value(parser);
}

static bool read_edit(struct parser *parser, struct edit *edit)
{
    if (!read_bytes(parser, KEY, KEY_BASE64, &edit->key))
        return false;
    if (edit->key.size == 0 || edit->key.size > VERSHM_MAX_KEY_SIZE)
        return refuse(parser, "a key has 1 to %d bytes, not %zu", VERSHM_MAX_KEY_SIZE,
                      edit->key.size);
    return read_action(parser, edit) && read_condition(parser, &edit->expected) &&
           read_expiry(parser, edit);
}

enum edit_result edit_parse(vershm_bytes line, enum edit_dialect dialect, struct edit *edit,
                            struct cause *cause)
{
    struct parser parser = {
        .at = line.data, .end = (const char *)line.data + line.size, .cause = cause};
    if (!peek(&parser))
        return EDIT_BLANK;
    bool parsed =
        parse_object(&parser) && check_dialect(&parser, dialect) && read_edit(&parser, edit);
    for (size_t field = 0; field < FIELD_COUNT; field++)
        json_decref(parser.fields[field].json);
    return parsed ? EDIT_PARSED : EDIT_REFUSED;
}

void edit_free(struct edit *edit)
{
    free(edit->key.data);
    free(edit->value.data);
}
