#include "harness/fixtures.h"

#include <dirent.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { AMOUNT_SIZE = 24 };

vershm_txn *begin(vershm *db)
{
    vershm_txn *txn;
    must_ok(vershm_begin(db, &txn));
    return txn;
}

void txn_put_text(vershm_txn *txn, const char *key, const char *text)
{
    must_ok(vershm_txn_put(txn, vershm_str(key), vershm_str(text), VERSHM_ANY));
}

uint64_t must_see(vershm_txn *txn, const char *key, const char *text)
{
    char *value = scratch();
    vershm_info info;
    must_give(vershm_txn_get(txn, vershm_str(key), value, KIB, &info),
              text ? VERSHM_OK : VERSHM_NOT_FOUND);
    if (!text)
        return VERSHM_ABSENT;
    value[info.size] = '\0';
    must_say(strcmp(value, text) == 0, "%s reads as \"%s\", not \"%s\"", key, value, text);
    return info.version;
}

void must_all_give(vershm *db, vershm_bytes key, vershm_status refusal)
{
    vershm_bytes value = vershm_str("1");
    must_give(vershm_get(db, key, NULL, 0, NULL), refusal);
    must_give(vershm_put(db, key, value, VERSHM_ANY, NULL), refusal);
    must_give(vershm_delete(db, key, VERSHM_ANY, NULL), refusal);
    must_give(vershm_add(db, key, 1, 0, 1, NULL), refusal);
    must_give(vershm_wait(db, key, 1, VERSHM_NOWAIT, NULL), refusal);

    size_t index;
    vershm_txn *txn = begin(db);
    must_give(vershm_txn_get(txn, key, NULL, 0, NULL), refusal);
    must_give(vershm_txn_put(txn, key, value, VERSHM_ANY), refusal);
    must_give(vershm_txn_delete(txn, key, VERSHM_ANY), refusal);
    must_give(vershm_lock(txn, key, SHARED, VERSHM_NOWAIT), refusal);
    must_give(vershm_lock_all(txn, &key, 1, SHARED, VERSHM_NOWAIT), refusal);
    must_give(vershm_lock_any(txn, &key, 1, SHARED, &index), refusal);
    must_give(vershm_lock_name(txn, key, SHARED, VERSHM_NOWAIT), refusal);
    must_ok(vershm_commit(txn));
}

void *scratch(void)
{
    /* Not a static array, which the leak checker would search at the end of each test. */
    static void *buffer;
    if (!buffer)
        buffer = mmap(NULL, VERSHM_MAX_VALUE_SIZE + 1, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    must(buffer != MAP_FAILED);
    return buffer;
}

vershm_status put_numbered(vershm *db, uint64_t number, size_t size)
{
    return vershm_put(db, number_key(number), payload_fill(scratch(), size, number), VERSHM_ANY,
                      NULL);
}

void put_range(vershm *db, uint64_t first, uint64_t end, size_t size)
{
    for (uint64_t n = first; n < end; n++)
        must_ok(put_numbered(db, n, size));
}

void must_hold_range(vershm *db, uint64_t first, uint64_t end, size_t size)
{
    for (uint64_t n = first; n < end; n++) {
        vershm_info info;
        must_ok(vershm_get(db, number_key(n), scratch(), size, &info));
        must_eq(info.size, size);
        must_say(payload_matches(scratch(), size, n), "record %" PRIu64 " has another value", n);
    }
}

void delete_range(vershm *db, uint64_t first, uint64_t end)
{
    for (uint64_t n = first; n < end; n++)
        must_ok(vershm_delete(db, number_key(n), VERSHM_ANY, NULL));
}

uint64_t fill_up(vershm *db, uint64_t first, size_t size)
{
    for (uint64_t n = first;; n++) {
        vershm_status status = put_numbered(db, n, size);
        if (status == VERSHM_FULL)
            return n;
        must_ok(status);
    }
}

const vershm_bytes *number_keys(size_t count)
{
    uint64_t *numbers = shared_alloc(count * sizeof *numbers);
    vershm_bytes *keys = shared_alloc(count * sizeof *keys);
    for (size_t n = 0; n < count; n++) {
        numbers[n] = n;
        keys[n] = vershm_mem(&numbers[n], sizeof numbers[n]);
    }
    return keys;
}

uint64_t key_number(vershm_bytes key)
{
    must_eq(key.size, sizeof(uint64_t));
    return payload_tag(key.data);
}

static vershm_status count_record(vershm_bytes key, vershm_bytes value, uint64_t version,
                                  void *count)
{
    (void)key, (void)value, (void)version;
    ++*(uint64_t *)count;
    return VERSHM_OK;
}

uint64_t count_records(vershm *db, const char *prefix)
{
    uint64_t count = 0;
    must_ok(vershm_scan(db, vershm_str(prefix), count_record, &count));
    return count;
}

static vershm_status find_twin(vershm_bytes key, vershm_bytes value, uint64_t version, void *db)
{
    vershm_info info;
    must_ok(vershm_get(db, key, scratch(), value.size, &info));
    must_eq(info.size, value.size);
    must_eq(info.version, version);
    must(value.size == 0 || memcmp(scratch(), value.data, value.size) == 0);
    return VERSHM_OK;
}

void must_have_same_records(vershm *first, vershm *second)
{
    must_eq(count_records(second, ""), count_records(first, ""));
    must_ok(vershm_scan(first, vershm_str(""), find_twin, second));
}

static int64_t parse_amount(char text[AMOUNT_SIZE], size_t size)
{
    char *end;
    text[size] = '\0';
    int64_t amount = strtoll(text, &end, 10);
    must_say(size > 0 && *end == '\0', "\"%s\" is no amount", text);
    return amount;
}

static vershm_bytes format_amount(char text[AMOUNT_SIZE], int64_t amount)
{
    snprintf(text, AMOUNT_SIZE, "%" PRId64, amount);
    return vershm_str(text);
}

vershm_status txn_get_amount(vershm_txn *txn, vershm_bytes key, int64_t *amount)
{
    char text[AMOUNT_SIZE];
    vershm_info info;
    vershm_status status = vershm_txn_get(txn, key, text, sizeof text - 1, &info);
    *amount = status == VERSHM_OK ? parse_amount(text, info.size) : 0;
    return status;
}

vershm_status txn_add_amount(vershm_txn *txn, vershm_bytes key, int64_t delta)
{
    char text[AMOUNT_SIZE];
    int64_t amount;
    vershm_status status = txn_get_amount(txn, key, &amount);
    if (status != VERSHM_OK)
        return status;
    return vershm_txn_put(txn, key, format_amount(text, amount + delta), VERSHM_ANY);
}

int64_t get_amount(vershm *db, vershm_bytes key, uint64_t *version)
{
    char text[AMOUNT_SIZE];
    vershm_info info;
    must_ok(vershm_get(db, key, text, sizeof text - 1, &info));
    if (version)
        *version = info.version;
    return parse_amount(text, info.size);
}

vershm_status put_amount(vershm *db, vershm_bytes key, int64_t amount, uint64_t expected)
{
    char text[AMOUNT_SIZE];
    return vershm_put(db, key, format_amount(text, amount), expected, NULL);
}

void bank_open(vershm *db, uint64_t accounts)
{
    for (uint64_t n = 0; n < accounts; n++)
        must_ok(put_amount(db, number_key(n), OPENING_BALANCE, VERSHM_ABSENT));
}

transfer transfer_at_random(rng *random, uint64_t accounts)
{
    uint64_t from = rng_below(random, accounts);
    uint64_t to = (from + 1 + rng_below(random, accounts - 1)) % accounts;
    return (transfer){from, to, 1 + (int64_t)rng_below(random, OPENING_BALANCE)};
}

vershm_status transfer_body(vershm_txn *txn, void *context)
{
    const transfer *order = context;
    vershm_status status = txn_add_amount(txn, number_key(order->from), -order->amount);
    return status != VERSHM_OK ? status : txn_add_amount(txn, number_key(order->to), order->amount);
}

void must_balance(vershm *db, uint64_t accounts)
{
    int64_t total = 0;
    for (uint64_t n = 0; n < accounts; n++)
        total += get_amount(db, number_key(n), NULL);
    must_eq(total, accounts * OPENING_BALANCE);
}

struct crowd {
    counter rounds;
    atomic_bool stop;
    unsigned members;
    pid_t pids[CROWD_LIMIT];
};

crowd *crowd_start(vershm *db, unsigned members, crowd_round *round)
{
    must_le(members, CROWD_LIMIT);
    crowd *all = shared_alloc(sizeof *all);
    all->members = members;
    for (unsigned i = 0; i < members; i++) {
        pid_t pid = child_fork();
        if (pid == 0) {
            for (rng random = rng_new(CROWD_LIMIT + i); !all->stop; counter_raise(&all->rounds))
                round(db, &random);
            vershm_close(db);
            child_exit();
        }
        all->pids[i] = pid;
    }
    crowd_await_rounds(all, members);
    return all;
}

void crowd_await_rounds(crowd *all, uint32_t rounds)
{
    /* Polled, as a sleeper on the counter would cost each round a system call. */
    uint32_t target = counter_read(&all->rounds) + rounds;
    await_until(counter_read(&all->rounds) >= target);
}

uint32_t crowd_stop(crowd *all)
{
    all->stop = true;
    for (unsigned i = 0; i < all->members; i++)
        child_join(all->pids[i]);
    return counter_read(&all->rounds);
}

static vershm_status cancel_once_under_way(uint64_t done, uint64_t total, void *context)
{
    (void)context;
    must_le(done, total);
    return done > 0 ? VERSHM_CANCELLED : VERSHM_OK;
}

const vershm_observer cancelling_observer = {.struct_size = sizeof(vershm_observer),
                                             .progress = cancel_once_under_way};

unsigned char *read_file(const char *path, size_t *size)
{
    *size = file_size(path);
    unsigned char *data = shared_alloc(*size + 1);
    FILE *file = fopen(path, "rb");
    must(file);
    must_eq(fread(data, 1, *size, file), *size);
    fclose(file);
    return data;
}

void write_file(const char *path, const void *data, size_t size)
{
    FILE *file = fopen(path, "wb");
    must(file);
    must_eq(fwrite(data, 1, size, file), size);
    must_eq(fclose(file), 0);
}

bool file_exists(const char *path)
{
    return access(path, F_OK) == 0;
}

unsigned file_mode(const char *path)
{
    struct stat status;
    must_eq(stat(path, &status), 0);
    return status.st_mode & ALLPERMS;
}

unsigned files_in_test_dir(void)
{
    DIR *dir = opendir(test_dir());
    must(dir);
    unsigned count = 0;
    for (const struct dirent *entry; (entry = readdir(dir));)
        count += strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0;
    closedir(dir);
    return count;
}

int64_t cpu_time_us(pid_t pid)
{
    clockid_t clock;
    struct timespec used;
    must_eq(clock_getcpuclockid(pid, &clock), 0);
    must_eq(clock_gettime(clock, &used), 0);
    return used.tv_sec * 1000000 + used.tv_nsec / 1000;
}

static bool stays_idle(pid_t pid)
{
    enum { WATCH_US = 200000 };
    int64_t before_us = cpu_time_us(pid);
    sleep_us(WATCH_US);
    return cpu_time_us(pid) - before_us <= WATCH_US / 10;
}

/* A virtual machine may charge its own stall to the process that was running. */
void must_be_asleep(pid_t pid)
{
    for (unsigned tries = 1; !stays_idle(pid); tries++)
        must_say(tries < 5, "process %d keeps running", pid);
}

void must_be_prompt(vershm *db, int64_t (*measure_delay_ns)(vershm *db))
{
    enum { PROMPT_NS = 5000000, RUN = 5 };
    unsigned run = 0;
    await_until((run = measure_delay_ns(db) < PROMPT_NS ? run + 1 : 0) == RUN);
}
