#include "file/format.h"

#include "harness/cache.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

void stop_clock(void)
{
    wall_clock_set(START_MS);
}

vershm *store_open_with(uint32_t flags, uint64_t max_size)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags |= flags;
    options.max_size = max_size;
    return store_open_at(store_path(), &options);
}

uint64_t allocated_bytes(const char *path)
{
    struct stat status;
    must_eq(stat(path, &status), 0);
    return (uint64_t)status.st_blocks * S_BLKSIZE;
}

const struct control *store_control(void)
{
    static const struct control *control;
    if (!control) {
        int fd = open(store_path(), O_RDONLY | O_CLOEXEC);
        control = mmap(NULL, 1024 * MIB, PROT_READ, MAP_SHARED, fd, 0);
        must(control != MAP_FAILED);
        close(fd);
    }
    return control;
}

uint64_t store_audits(void)
{
    return store_control()->audits;
}

uint64_t put_text_ttl(vershm *db, const char *key, const char *text, int64_t ttl_ms)
{
    uint64_t version;
    must_ok(vershm_put_ttl(db, vershm_str(key), vershm_str(text), VERSHM_ANY, ttl_ms, &version));
    return version;
}

int64_t ttl_of(vershm *db, const char *key)
{
    int64_t ttl_ms;
    must_ok(vershm_ttl(db, vershm_str(key), &ttl_ms));
    return ttl_ms;
}

vershm_status put_blank(vershm *db, uint64_t number, size_t size, int64_t ttl_ms)
{
    static const void *zeroes;
    if (!zeroes)
        zeroes = mmap(NULL, VERSHM_MAX_VALUE_SIZE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    must(zeroes != MAP_FAILED);
    vershm_bytes value = vershm_mem(zeroes, size);
    if (ttl_ms == VERSHM_NO_EXPIRY)
        return vershm_put(db, number_key(number), value, VERSHM_ANY, NULL);
    return vershm_put_ttl(db, number_key(number), value, VERSHM_ANY, ttl_ms, NULL);
}

struct range {
    uint64_t first, end, found;
};

static vershm_status count_if_within(vershm_bytes key, vershm_bytes value, uint64_t version,
                                     void *context)
{
    (void)value, (void)version;
    struct range *range = context;
    if (key.size == sizeof(uint64_t))
        range->found += payload_tag(key.data) >= range->first && payload_tag(key.data) < range->end;
    return VERSHM_OK;
}

uint64_t count_range(vershm *db, uint64_t first, uint64_t end)
{
    struct range range = {first, end, 0};
    must_ok(vershm_scan_keys(db, vershm_str(""), count_if_within, &range));
    return range.found;
}

size_t random_size(rng *random, size_t most)
{
    uint64_t bits = 64 - (uint64_t)__builtin_clzll(most | 1);
    size_t limit = most >> rng_below(random, bits);
    return limit - rng_below(random, limit / 2 + 2);
}

void freeze_self_after(int64_t delay_ns)
{
    enum { SECOND_NS = 1000000000 };
    static timer_t timer;
    static pid_t owner; /* A child does not inherit a timer. */
    if (owner != getpid()) {
        struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGSTOP};
        must_eq(timer_create(CLOCK_MONOTONIC, &event, &timer), 0);
        owner = getpid();
    }
    struct itimerspec delay = {.it_value = {delay_ns / SECOND_NS, delay_ns % SECOND_NS}};
    must_eq(timer_settime(timer, 0, &delay, NULL), 0);
}
