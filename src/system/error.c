#include "system/error.h"

#include "system/shared.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

enum { KEPT_KEY_BYTES = 128 };

static THREAD_LOCAL struct failure *last_failure;
static THREAD_LOCAL bool sentence_lost;
static pthread_key_t failure_key;
static bool has_failure_key;

static void free_failure(void *failure)
{
    free(failure);
    last_failure = NULL;
}

AT_LOAD static void make_failure_key(void)
{
    has_failure_key = pthread_key_create(&failure_key, free_failure) == 0;
}

bool error_prepare(void)
{
    int cause = errno;
    if (!last_failure && has_failure_key && (last_failure = calloc(1, sizeof *last_failure)) &&
        pthread_setspecific(failure_key, last_failure) != 0)
        free_failure(last_failure);
    errno = cause;
    return last_failure;
}

/* Where to record a failure, or NULL if there is no memory for it. */
HOT struct failure *new_failure(void)
{
    if (unlikely(!last_failure))
        sentence_lost = !error_prepare();
    return last_failure;
}

void error_format(const char *format, ...)
{
    struct failure *failure = new_failure();
    if (!failure)
        return;
    int cause = errno;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(failure->text, sizeof failure->text, format, arguments);
    va_end(arguments);
    failure->setback = SETBACK_NONE;
    errno = cause;
}

void error_add_cause(void)
{
    enum { CAUSE_BYTES = 64 };
    if (!last_failure)
        return;
    int cause = errno;
    size_t length = min_u64(strlen(last_failure->text), SENTENCE_BYTES - CAUSE_BYTES);
    (void)snprintf(last_failure->text + length, SENTENCE_BYTES - length, ": %s", strerror(cause));
    errno = cause;
}

bool errno_means_full(void)
{
    return errno == ENOSPC || errno == EDQUOT || errno == EFBIG;
}

OUT_OF_LINE void error_note(enum setback setback, vershm_bytes key, uint64_t wanted,
                            uint64_t actual)
{
    struct failure *failure = new_failure();
    if (unlikely(!failure))
        return;
    failure->setback = setback;
    failure->key_size = (uint32_t)key.size;
    failure->wanted = wanted;
    failure->actual = actual;
    bytes_copy(failure->text, key.data, min_u64(key.size, KEPT_KEY_BYTES));
}

void error_save(struct failure *saved)
{
    if (unlikely(!last_failure)) {
        saved->setback = SETBACK_NONE;
        (void)snprintf(saved->text, sizeof saved->text, "%s", error_sentence());
        return;
    }
    size_t used = last_failure->setback == SETBACK_NONE
                      ? strlen(last_failure->text) + 1
                      : min_u64(last_failure->key_size, KEPT_KEY_BYTES);
    memcpy(saved, last_failure, offsetof(struct failure, text) + used);
}

void error_restore(const struct failure *saved)
{
    struct failure *failure = new_failure();
    if (failure)
        *failure = *saved;
}

/* The length of the printable character at the start of bytes, or 0 if there is none. */
static size_t printable_length(const unsigned char *bytes, size_t size)
{
    unsigned char lead = bytes[0];
    if (lead < 0x80)
        return lead >= ' ' && lead != 0x7f;
    size_t length = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
    if (lead < 0xc2 || lead > 0xf4 || length > size)
        return 0;
    /* The second byte rules out C1 controls, overlong forms, surrogates and non-Unicode. */
    unsigned char least = lead == 0xc2 || lead == 0xe0 ? 0xa0 : lead == 0xf0 ? 0x90 : 0x80;
    unsigned char most = lead == 0xed ? 0x9f : lead == 0xf4 ? 0x8f : 0xbf;
    if (bytes[1] < least || bytes[1] > most)
        return 0;
    for (size_t i = 2; i < length; i++)
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
    return length;
}

struct quoted quote(vershm_bytes key)
{
    struct quoted quoted = {"\""};
    const unsigned char *bytes = key.data;
    size_t shown = min_u64(key.size, KEPT_KEY_BYTES);
    size_t from = 0;
    size_t to = 1;
    while (from < shown && to + sizeof "\\xff...\"" <= sizeof quoted.text) {
        size_t length = printable_length(bytes + from, shown - from);
        if (length == 0) {
            to += (size_t)snprintf(quoted.text + to, sizeof "\\xff", "\\x%02x", bytes[from++]);
            continue;
        }
        if (bytes[from] == '"' || bytes[from] == '\\')
            quoted.text[to++] = '\\';
        memcpy(quoted.text + to, bytes + from, length);
        to += length;
        from += length;
    }
    (void)snprintf(quoted.text + to, sizeof quoted.text - to, "%s\"", from < key.size ? "..." : "");
    return quoted;
}

static void explain_stale(const char *verb, const char *key, uint64_t expected, uint64_t actual)
{
    if (expected == VERSHM_ABSENT)
        error_format("tried to %s %s as absent, but it is at version %" PRIu64, verb, key, actual);
    else if (actual == VERSHM_ABSENT)
        error_format("tried to %s %s at version %" PRIu64 ", but it does not exist", verb, key,
                     expected);
    else
        error_format("tried to %s %s at version %" PRIu64 ", but it is at version %" PRIu64, verb,
                     key, expected, actual);
}

static void explain_conflict(const char *key, uint64_t read, uint64_t actual)
{
    if (read == VERSHM_ABSENT && actual == VERSHM_ABSENT)
        error_format("the transaction read %s as absent, but it may have existed since", key);
    else if (read == VERSHM_ABSENT)
        error_format("the transaction read %s as absent, but it is at version %" PRIu64, key,
                     actual);
    else if (actual == VERSHM_ABSENT)
        error_format("the transaction read %s at version %" PRIu64 ", but it has been deleted", key,
                     read);
    else
        error_format("the transaction read %s at version %" PRIu64
                     ", but it is at version %" PRIu64,
                     key, read, actual);
}

const char *error_sentence(void)
{
    if (!last_failure || (last_failure->setback == SETBACK_NONE && !last_failure->text[0]))
        return sentence_lost ? "a call failed, and there was no memory to say why"
                             : "no call has failed in this thread";
    if (last_failure->setback == SETBACK_NONE)
        return last_failure->text;

    struct quoted key = quote(vershm_mem(last_failure->text, last_failure->key_size));
    uint64_t wanted = last_failure->wanted;
    uint64_t actual = last_failure->actual;
    switch (last_failure->setback) {
    case SETBACK_TOO_SMALL:
        error_format("%s has %" PRIu64 " bytes, but the buffer holds %" PRIu64, key.text, actual,
                     wanted);
        break;
    case SETBACK_STALE_PUT:
        explain_stale(wanted == VERSHM_ABSENT ? "create" : "update", key.text, wanted, actual);
        break;
    case SETBACK_STALE_DELETE:
        explain_stale("delete", key.text, wanted, actual);
        break;
    case SETBACK_CONFLICT:
        explain_conflict(key.text, wanted, actual);
        break;
    default:
        error_format("there is no record %s", key.text);
    }
    return last_failure->text;
}
