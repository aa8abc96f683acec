/* The sentence behind vershm_last_error(). Each function records one and returns its status, and
 * none disturbs errno. */
#ifndef VERSHM_ERROR_H
#define VERSHM_ERROR_H

#include "system/base.h"

/* Allocates the thread's sentence ahead of need, and returns whether it has one. */
INTERNAL COLD bool error_prepare(void);

INTERNAL COLD void error_format(const char *format, ...) __attribute__((format(printf, 1, 2)));
#define fail(status, ...) (error_format(__VA_ARGS__), (vershm_status)(status))

/* The last that this thread has recorded. */
INTERNAL const char *error_sentence(void);

/* Adds errno's text to the sentence. */
INTERNAL COLD void error_add_cause(void);

/* VERSHM_FULL if errno says so, else VERSHM_SYSTEM. */
INTERNAL COLD bool errno_means_full(void);
#define fail_system(...)                           \
    (error_format(__VA_ARGS__), error_add_cause(), \
     (vershm_status)(errno_means_full() ? VERSHM_FULL : VERSHM_SYSTEM))

static inline vershm_status fail_memory(void)
{
    return fail_system("cannot allocate memory");
}

static inline vershm_status fail_damaged(const char *what, uint64_t offset)
{
    return fail(VERSHM_CORRUPT, "the store is damaged: bad %s at offset %llu", what,
                (unsigned long long)offset);
}

/* Failures that a retry loop meets. They keep their particulars, and the sentence is built only if
 * somebody asks for it. The last argument is the record's version, or the size needed. */
enum setback {
    SETBACK_NONE,
    SETBACK_MISSING,
    SETBACK_TOO_SMALL,
    SETBACK_STALE_PUT,
    SETBACK_STALE_DELETE,
    SETBACK_CONFLICT,
};
INTERNAL void error_note(enum setback setback, vershm_bytes key, uint64_t wanted, uint64_t actual);

enum { SENTENCE_BYTES = 448 };

struct failure {
    enum setback setback; /* Unless SETBACK_NONE, text holds the start of a key. */
    uint32_t key_size;
    uint64_t wanted;
    uint64_t actual;
    char text[SENTENCE_BYTES];
};

/* Copy the thread's last failure out and in, so that another thread can tell of it. */
INTERNAL void error_save(struct failure *saved);
INTERNAL void error_restore(const struct failure *saved);

static inline vershm_status fail_missing(vershm_bytes key)
{
    error_note(SETBACK_MISSING, key, 0, 0);
    return VERSHM_NOT_FOUND;
}

static inline vershm_status fail_stale(vershm_bytes key, bool erase, uint64_t expected,
                                       uint64_t actual)
{
    error_note(erase ? SETBACK_STALE_DELETE : SETBACK_STALE_PUT, key, expected, actual);
    return VERSHM_STALE;
}

/* A key as a sentence shows it: in quotes, escaped, and cut short if it is long. */
struct quoted {
    char text[160];
};
INTERNAL struct quoted quote(vershm_bytes key);

#endif
