#include "specimen.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <vershm.h>

enum { WORD = sizeof(uint64_t), PAGE = 4096 };

void violated(const char *file, int line, const char *condition)
{
    dprintf(STDERR_FILENO, "%s:%d: %s is false; last error: %s\n", file, line, condition,
            vershm_last_error());
    abort();
}

static uint64_t word_at(const uint8_t *bytes, size_t offset)
{
    uint64_t word;
    memcpy(&word, bytes + offset, WORD);
    return word;
}

/* Where a word differs from the one before: that passes over empty space and over the inside of
 * the specimen's values, and takes in the first zero after each structure. */
static void find_targets(struct specimen *specimen)
{
    specimen->targets = calloc(specimen->size / WORD, sizeof *specimen->targets);
    require(specimen->targets);
    for (uint32_t at = 0; at + WORD <= specimen->size; at += WORD)
        if (at == 0 || word_at(specimen->bytes, at) != word_at(specimen->bytes, at - WORD))
            specimen->targets[specimen->target_count++] = at;
}

struct specimen specimen_take(const char *path)
{
    struct stat status;
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    require(fd >= 0 && fstat(fd, &status) == 0 && status.st_size >= WORD);
    struct specimen specimen = {.size = (size_t)status.st_size};
    specimen.bytes = malloc(specimen.size);
    require(specimen.bytes && read(fd, specimen.bytes, specimen.size) == status.st_size);
    require(close(fd) == 0 && unlink(path) == 0);
    find_targets(&specimen);
    return specimen;
}

void specimen_free(struct specimen *specimen)
{
    free(specimen->bytes);
    free(specimen->targets);
}

void specimen_aim(struct specimen *specimen, size_t offset, size_t size)
{
    for (size_t at = offset - offset % WORD; at < offset + size; at += WORD) {
        require(at + WORD <= specimen->size && specimen->target_count < specimen->size / WORD);
        specimen->targets[specimen->target_count++] = (uint32_t)at;
    }
}

static size_t page_size_at(const struct specimen *specimen, size_t page)
{
    return specimen->size - page < PAGE ? specimen->size - page : PAGE;
}

static void apply(const struct specimen *specimen, struct edit edit, uint8_t *bytes, size_t *size)
{
    size_t operand = edit.operand[0] | (size_t)edit.operand[1] << 8 | (size_t)edit.operand[2] << 16;
    size_t at = specimen->targets[edit.place % specimen->target_count];
    size_t other = specimen->targets[operand % specimen->target_count];
    size_t page = at - at % PAGE;
    size_t other_page = other - other % PAGE;
    uint8_t *byte = bytes + at + edit.operand[0] % WORD;

    switch (edit.kind % EDIT_KINDS) {
    case EDIT_FLIP_BIT:
        *byte ^= (uint8_t)(1 << edit.operand[1] % 8);
        break;
    case EDIT_SET_BYTE:
        *byte = edit.operand[1];
        break;
    case EDIT_ADD:
        *byte = (uint8_t)(*byte + edit.operand[1] % 8 - 4);
        break;
    case EDIT_COPY_WORD:
        memcpy(bytes + at, specimen->bytes + other, WORD);
        break;
    case EDIT_FILL_WORD:
        memset(bytes + at, edit.operand[0] % 2 ? UINT8_MAX : 0, WORD);
        break;
    case EDIT_ZERO_PAGE:
        memset(bytes + page, 0, page_size_at(specimen, page));
        break;
    case EDIT_COPY_PAGE:
        memcpy(bytes + page, specimen->bytes + other_page,
               page_size_at(specimen, page > other_page ? page : other_page));
        break;
    default:
        *size = edit.operand[0] % 2 ? page : (size_t)(byte - bytes);
    }
}

uint8_t *specimen_edit(const struct specimen *specimen, const void *script, size_t script_size,
                       size_t *size)
{
    uint8_t *bytes = malloc(specimen->size);
    require(bytes);
    memcpy(bytes, specimen->bytes, specimen->size);
    *size = specimen->size;
    for (size_t at = 0; at + sizeof(struct edit) <= script_size; at += sizeof(struct edit)) {
        struct edit edit;
        memcpy(&edit, (const uint8_t *)script + at, sizeof edit);
        apply(specimen, edit, bytes, size);
    }
    return bytes;
}

void write_bytes(const char *path, const void *bytes, size_t size)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    require(fd >= 0 && write(fd, bytes, size) == (ssize_t)size && close(fd) == 0);
}
