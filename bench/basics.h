/* Errors, time, memory and files. Every failure in the benchmark is fatal, so nothing here returns
 * one. */
#ifndef BENCH_BASICS_H
#define BENCH_BASICS_H

#include <err.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/param.h>
#include <sys/types.h>
#include <time.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define CACHE_LINE_BYTES ((size_t)64)
#define BYTES_PER_MIB (UINT64_C(1) << 20)
#define NS_PER_US UINT64_C(1000)
#define NS_PER_MS UINT64_C(1000000)
#define NS_PER_S UINT64_C(1000000000)

/* Print the sentence and exit; the second adds the text of errno. */
#define die(...) errx(EXIT_FAILURE, __VA_ARGS__)
#define die_errno(...) err(EXIT_FAILURE, __VA_ARGS__)

/* As snprintf(), but fails rather than truncate. */
void format_text(char *text, size_t capacity, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

uint64_t clock_ns(void);
struct timespec timespec_of(uint64_t duration_ns);
void sleep_ns(uint64_t duration_ns);

/* Zeroed and aligned to a cache line, so that no engine's buffers are placed worse than another's.
 * Release with free(). */
void *allocate(size_t count, size_t size);

/* Least first. */
void sort_numbers(double *numbers, size_t count);

FILE *open_file(const char *path, const char *mode);

/* Fails if any write to the file has failed. */
void close_file(FILE *file, const char *path);

void remove_tree(const char *path);

/* What follows "label:" on the first line of a /proc file that begins with it; "" if none does. */
void read_proc_field(const char *path, const char *label, char *text, size_t capacity);

/* Forks a child that is killed when its parent ends. */
pid_t fork_bound(void);

#endif
