#include "os.h"

#include "hash.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/futex.h>
#include <stdio.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

/* The kernel's timer slack makes any sleep take about 50 microseconds. */
#define LONGEST_SPIN_NS (20 * NS_PER_US)

#ifdef VERSHM_TEST_BUILD
void (*vershm_test_step)(enum step_kind kind, const char *file, int line);
#endif

static uint64_t read_clock_ns(clockid_t clock)
{
    struct timespec now = {0, 0};
    (void)clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

uint64_t os_now_ns(void)
{
    return read_clock_ns(CLOCK_MONOTONIC);
}

uint32_t os_coarse_ms(void)
{
    return (uint32_t)(read_clock_ns(CLOCK_MONOTONIC_COARSE) / NS_PER_MS);
}

uint64_t os_deadline_ns(int32_t timeout_ms)
{
    return timeout_ms < 0 ? NEVER : os_now_ns() + (uint64_t)timeout_ms * NS_PER_MS;
}

struct timespec os_timespec(uint64_t ns)
{
    return (struct timespec){(time_t)(ns / NS_PER_S), (long)(ns % NS_PER_S)};
}

static void relax_processor(void)
{
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

void os_pause_ns(uint64_t ns)
{
    STEP(PAUSE);
    uint64_t until_ns = os_now_ns() + ns;
    if (ns <= LONGEST_SPIN_NS) {
        do
            relax_processor();
        while (os_now_ns() < until_ns);
        return;
    }
    struct timespec until = os_timespec(until_ns);
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR)
        continue;
}

void os_futex_wait(shared_u32 *word, uint32_t seen, uint64_t deadline_ns)
{
    STEP(PAUSE);
    struct timespec until = os_timespec(deadline_ns);
    (void)syscall(SYS_futex, word, FUTEX_WAIT_BITSET, seen, &until, NULL, FUTEX_BITSET_MATCH_ANY);
}

void os_futex_wake(shared_u32 *word)
{
    STEP(WRITE);
    (void)syscall(SYS_futex, word, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
}

bool os_random(void *bytes, size_t size)
{
    /* Up to 256 bytes, getrandom() gives all or fails. */
    ssize_t got;
    do
        got = getrandom(bytes, size, 0);
    while (got < 0 && errno == EINTR);
    return got == (ssize_t)size;
}

/* The start of a small file, terminated. Returns its length; 0 if it cannot be read. */
static size_t read_text(const char *path, char *text, size_t capacity)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return 0;
    ssize_t length = read(fd, text, capacity - 1);
    os_close(fd);
    if (length <= 0)
        return 0;
    text[length] = '\0';
    return (size_t)length;
}

uint64_t os_boot_id(void)
{
    char text[64];
    size_t length = read_text("/proc/sys/kernel/random/boot_id", text, sizeof text);
    return length ? XXH3_64bits(text, length) | 1 : 0;
}

uint32_t os_pid_namespace(void)
{
    struct stat status;
    return stat("/proc/self/ns/pid", &status) == 0 ? (uint32_t)status.st_ino : 0;
}

bool os_is_stopped(int32_t pid)
{
    char path[32];
    char text[128];
    (void)snprintf(path, sizeof path, "/proc/%d/stat", pid);
    /* "pid (command) state ...", where the command may hold parentheses itself. */
    const char *end = read_text(path, text, sizeof text) ? strrchr(text, ')') : NULL;
    return end && end[1] == ' ' && (end[2] == 'T' || end[2] == 't');
}

bool os_allows_huge_pages(void)
{
    char text[64];
    return read_text("/sys/kernel/mm/transparent_hugepage/enabled", text, sizeof text) &&
           !strstr(text, "[never]");
}

void os_close(int fd)
{
    int cause = errno;
    (void)close(fd);
    errno = cause;
}
