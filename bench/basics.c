#include "basics.h"

#include <errno.h>
#include <ftw.h>
#include <signal.h>
#include <stdarg.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

void format_text(char *text, size_t capacity, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(text, capacity, format, arguments);
    va_end(arguments);
    if (length < 0 || (size_t)length >= capacity)
        die("\"%s...\" is longer than %zu bytes", text, capacity - 1);
}

uint64_t clock_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

struct timespec timespec_of(uint64_t duration_ns)
{
    return (struct timespec){(time_t)(duration_ns / NS_PER_S), (long)(duration_ns % NS_PER_S)};
}

void sleep_ns(uint64_t duration_ns)
{
    struct timespec left = timespec_of(duration_ns);
    while (nanosleep(&left, &left) != 0 && errno == EINTR)
        continue;
}

void *allocate(size_t count, size_t size)
{
    void *memory = NULL;
    size_t bytes = 0;
    if (__builtin_mul_overflow(count, size, &bytes) ||
        posix_memalign(&memory, CACHE_LINE_BYTES, bytes) != 0)
        die("no memory for %zu items of %zu bytes", count, size);
    return memset(memory, 0, bytes);
}

static int compare_numbers(const void *a, const void *b)
{
    double first = *(const double *)a, second = *(const double *)b;
    return (first > second) - (first < second);
}

void sort_numbers(double *numbers, size_t count)
{
    qsort(numbers, count, sizeof *numbers, compare_numbers);
}

FILE *open_file(const char *path, const char *mode)
{
    FILE *file = fopen(path, mode);
    if (!file)
        die_errno("cannot open %s", path);
    return file;
}

void close_file(FILE *file, const char *path)
{
    if (ferror(file) || fclose(file) != 0)
        die_errno("cannot write %s", path);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
    (void)status;
    (void)type;
    (void)place;
    return remove(path);
}

void remove_tree(const char *path)
{
    if (nftw(path, remove_entry, 4, FTW_DEPTH | FTW_PHYS) != 0)
        die_errno("cannot remove %s", path);
}

void read_proc_field(const char *path, const char *label, char *text, size_t capacity)
{
    FILE *file = open_file(path, "r");
    char line[256];
    text[0] = '\0';
    while (!text[0] && fgets(line, sizeof line, file)) {
        const char *colon = strchr(line, ':');
        if (!colon || strncmp(line, label, strlen(label)) != 0)
            continue;
        const char *field = colon + strspn(colon, ": \t");
        snprintf(text, capacity, "%.*s", (int)strcspn(field, "\n"), field);
    }
    fclose(file);
}

pid_t fork_bound(void)
{
    pid_t parent = getpid();
    fflush(NULL);
    pid_t pid = fork();
    if (pid < 0)
        die_errno("cannot fork");
    if (pid == 0 && (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent))
        _exit(EXIT_FAILURE);
    return pid;
}
