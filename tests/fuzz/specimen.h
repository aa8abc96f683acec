/* A sound file, and scripts that damage it.
 *
 * A store is too large, and too much of it is empty, for a fuzzer to mutate as it stands. So the
 * input is a list of edits, and each aims at one of the words that are in use. */
#ifndef TESTS_SPECIMEN_H
#define TESTS_SPECIMEN_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdnoreturn.h>

/* Aborts, which both Criterion and libFuzzer report. */
#define require(condition) ((condition) ? (void)0 : violated(__FILE__, __LINE__, #condition))
noreturn void violated(const char *file, int line, const char *condition);

enum edit_kind {
    EDIT_FLIP_BIT,
    EDIT_SET_BYTE,
    EDIT_ADD,
    EDIT_COPY_WORD,
    EDIT_FILL_WORD,
    EDIT_ZERO_PAGE,
    EDIT_COPY_PAGE,
    EDIT_TRUNCATE,
    EDIT_KINDS
};

/* Any eight bytes are an edit. */
struct edit {
    uint8_t kind;
    uint8_t operand[3];
    uint32_t place;
};

struct specimen {
    uint8_t *bytes;
    size_t size;
    uint32_t *targets; /* The offsets of words that edits aim at. */
    size_t target_count;
};

/* Reads the file, and removes it. */
struct specimen specimen_take(const char *path);
void specimen_free(struct specimen *specimen);

/* Adds each word of these bytes to the targets. */
void specimen_aim(struct specimen *specimen, size_t offset, size_t size);

/* Returns a copy of the bytes with the script's edits made, for the caller to free. */
uint8_t *specimen_edit(const struct specimen *specimen, const void *script, size_t script_size,
                       size_t *size);

/* Makes a new file. */
void write_bytes(const char *path, const void *bytes, size_t size);

#endif
