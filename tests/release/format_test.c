/* Files that the first release wrote stay readable, and files from a later format are refused. */
#include "fixture.h"
#include "support.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* Stores and backups begin with eight bytes of magic, then a 32-bit little-endian format. */
enum { FORMAT_OFFSET = 8 };

/* Unpacks the fixture into the test's directory, and returns its path there. */
static const char *unpack(const char *name)
{
    const char *path = temp_path(name);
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

static const char *unpack_as_format_77(const char *name)
{
    const char *path = unpack(name);
    int file = open(path, O_WRONLY);
    must_eq(pwrite(file, (uint8_t[]){77, 0, 0, 0}, 4, FORMAT_OFFSET), 4);
    close(file);
    return path;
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

/* Every record is there and can be written, and no deleted key gets an old version again. */
static void must_open_whole(const char *path)
{
    vershm *db = store_open_at(path, NULL);
    uint64_t unseen = must_be_clean(db).records;
    for (unsigned index = 0; index < FIXTURE_RECORDS; index++) {
        struct fixture_record record = fixture_record(index);
        if (!record.deleted) {
            must_hold_record(db, &record);
            unseen--;
        }
        uint64_t version = record.deleted ? VERSHM_ABSENT : record.version;
        must_ok(vershm_put(db, record.key, vershm_str("new"), version, &version));
        must_ge(version, record.version + 1);
    }
    must_eq(unseen, 0);
    store_finish(db);
}

Test(format, first_store_opens_whole)
{
#if defined(__x86_64__) && defined(__GLIBC__)
    must_open_whole(unpack("format-1.store"));
#else
    cr_skip_test("the store was made on x86-64 with glibc");
#endif
}

Test(format, first_backup_restores_whole)
{
    must_ok(vershm_restore(unpack("format-1.backup"), store_path(), NULL, NULL));
    must_open_whole(store_path());
}

Test(format, newer_store_is_refused_by_name)
{
    vershm *db;
    must_give(vershm_open(unpack_as_format_77("format-1.store"), NULL, &db), VERSHM_INCOMPATIBLE);
    must_mention("format 77");
}

Test(format, newer_backup_is_refused_by_name)
{
    must_give(vershm_restore(unpack_as_format_77("format-1.backup"), store_path(), NULL, NULL),
              VERSHM_INCOMPATIBLE);
    must_mention("format 77");
    must(access(store_path(), F_OK) != 0);
}
