#include "formats/json.h"

#include "base/text.h"
#include "formats/base64.h"

#include <inttypes.h>

/* Jansson hands over whole characters, and escapes only the controls that JSON forbids. */
static int write_piece(const char *piece, size_t size, void *out)
{
    size_t written = 0;
    for (size_t at = 0; at < size;) {
        uint32_t c = (unsigned char)piece[at];
        if (c < 0x7f) {
            at++;
            continue;
        }
        size_t step = utf8_decode(vershm_mem(piece + at, size - at), &c);
        if (step && is_control(c)) {
            fwrite(piece + written, 1, at - written, out);
            fprintf(out, "\\u%04" PRIX32, c);
            written = at + step;
        }
        at += step ? step : 1;
    }
    fwrite(piece + written, 1, size - written, out);
    return 0;
}

void write_json_bytes(FILE *out, const char *name, vershm_bytes bytes)
{
    if (utf8_prefix_size(bytes) < bytes.size) {
        fprintf(out, "\"%s_base64\":\"", name);
        write_base64(out, bytes);
        fputc('"', out);
        return;
    }
    fprintf(out, "\"%s\":", name);
    json_t *string = json_stringn_nocheck(bytes.size ? bytes.data : "", bytes.size);
    if (json_dump_callback(string, write_piece, out, JSON_ENCODE_ANY) != 0)
        out_of_memory();
    json_decref(string);
}

void write_json_expiry(FILE *out, int64_t expires_at_ms)
{
    if (expires_at_ms != VERSHM_NO_EXPIRY)
        fprintf(out, ",\"expires_at_ms\":%" PRId64, expires_at_ms);
}

void write_json_record(FILE *out, const vershm_record *record)
{
    fputc('{', out);
    write_json_bytes(out, "key", record->key);
    fputc(',', out);
    write_json_bytes(out, "value", record->value);
    fprintf(out, ",\"version\":%" PRIu64, record->version);
    write_json_expiry(out, record->expires_at_ms);
    fputs("}\n", out);
}

void write_json_row(FILE *out, const vershm_record *record, bool with_value)
{
    fputc('{', out);
    write_json_bytes(out, "key", record->key);
    if (with_value) {
        fputc(',', out);
        write_json_bytes(out, "value", record->value);
    }
    fprintf(out, ",\"version\":%" PRIu64 ",\"size\":%zu", record->version, record->value.size);
    write_json_expiry(out, record->expires_at_ms);
    fputc('}', out);
}

static int append_piece(const char *piece, size_t size, void *out)
{
    buffer_append(out, vershm_mem(piece, size));
    return 0;
}

void append_json(struct buffer *out, const json_t *json)
{
    if (json_dump_callback(json, append_piece, out, JSON_COMPACT | JSON_ENCODE_ANY) != 0)
        out_of_memory();
}
