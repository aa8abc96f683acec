#include "unpacked.h"

#include <stdio.h>
#include <unistd.h>

const char *unpack(const char *name, const char *path)
{
    char packed[4096];
    snprintf(packed, sizeof packed, "%s/%s.xz", FIXTURE_DIRECTORY, name);
    pid_t child = child_fork();
    if (child == 0) {
        must(freopen(path, "w", stdout) != NULL);
        execlp("xz", "xz", "--decompress", "--stdout", packed, (char *)NULL);
        fail("cannot run xz");
    }
    child_join(child);
    return path;
}

void need_first_store(void)
{
#if !defined(__x86_64__) || !defined(__GLIBC__)
    cr_skip_test("the store was made on x86-64 with glibc");
#endif
}

void unpack_first_store(const char *path)
{
    need_first_store();
    unpack("format-1.store", path);
}

static vershm *open_to_read(const char *path)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = VERSHM_RDONLY;
    return store_open_at(path, &options);
}

vershm_stats stats_of(const char *path)
{
    vershm *db = open_to_read(path);
    vershm_stats stats = store_stats(db);
    vershm_close(db);
    return stats;
}

static void must_hold_record(vershm *db, const struct fixture_record *record)
{
    static char value[FIXTURE_MAX_VALUE_SIZE];
    vershm_info info;
    must_ok(vershm_get(db, record->key, value, sizeof value, &info));
    must_eq(info.version, record->version);
    must_eq(info.size, record->value.size);
    must(memcmp(value, record->value.data, info.size) == 0);
}

void must_hold_first_records(const char *path, unsigned count)
{
    vershm *db = open_to_read(path);
    uint64_t unseen = must_be_clean(db).records;
    for (unsigned index = 0; index < count; index++) {
        struct fixture_record record = fixture_record(index);
        if (!record.deleted) {
            must_hold_record(db, &record);
            unseen--;
        }
    }
    must_eq(unseen, 0);
    vershm_close(db);
}

void must_open_whole(const char *path)
{
    must_hold_fixture(path);
    vershm *db = store_open_at(path, NULL);
    for (unsigned index = 0; index < FIXTURE_RECORDS; index++) {
        struct fixture_record record = fixture_record(index);
        uint64_t version = record.deleted ? VERSHM_ABSENT : record.version;
        must_ok(vershm_put(db, record.key, vershm_str("new"), version, &version));
        must_ge(version, record.version + 1);
    }
    store_finish(db);
}
