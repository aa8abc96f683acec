#include "stores.h"

#include "file/format.h"
#include "system/hash.h"

#include <endian.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

enum { STORE_PAGES = 48, BACKUP_ROWS = 24, BALLAST_ROWS = 400 };

vershm_bytes row_key(struct row_name *name, unsigned row)
{
    snprintf(name->text, sizeof name->text, "%u", row);
    return vershm_str(name->text);
}

vershm_status open_store(const char *path, uint32_t flags, vershm **db)
{
    vershm_options options = VERSHM_OPTIONS_INIT;
    options.flags = flags;
    options.max_size = (uint64_t)STORE_PAGES * PAGE_BYTES;
    options.lock_timeout_ms = LOCK_TIMEOUT_MS;
    return vershm_open(path, &options, db);
}

vershm_status lock_and_write(vershm_txn *txn, void *context)
{
    (void)context;
    vershm_status status =
        vershm_lock(txn, ROW(LOCKED_ROW), VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    if (status == VERSHM_OK)
        status = vershm_lock(txn, ROW(SHARED_ROW), VERSHM_PESSIMISTIC_READ, LOCK_TIMEOUT_MS);
    if (status == VERSHM_OK)
        status =
            vershm_lock_name(txn, vershm_str("job"), VERSHM_PESSIMISTIC_WRITE, LOCK_TIMEOUT_MS);
    if (status == VERSHM_OK)
        status = vershm_txn_put(txn, ROW(LOCKED_ROW), vershm_str("locked"), VERSHM_ANY);
    return status ? status : vershm_txn_put(txn, vershm_str("new"), vershm_str("1"), VERSHM_ANY);
}

/* Until its first write, a plain store differs from one of format 1 in that number alone. */
static void relabel_as_first_format(void)
{
    struct header header;
    int fd = open(MADE, O_RDWR | O_CLOEXEC);
    require(fd >= 0 && pread(fd, &header, sizeof header, 0) == sizeof header);
    header.format = htole32(FIRST_FORMAT);
    header.checksum = XXH3_64bits(&header, offsetof(struct header, checksum));
    require(pwrite(fd, &header, sizeof header, 0) == sizeof header && close(fd) == 0);
}

static vershm *create_store(enum species species)
{
    static const uint32_t flags[SPECIES_COUNT] = {[SPECIES_EVICTING] = VERSHM_EVICT,
                                                  [SPECIES_EVICTING_EXPIRING] =
                                                      VERSHM_EVICT_EXPIRING | VERSHM_ORDERED};
    vershm *db;
    require(open_store(MADE, VERSHM_CREATE | flags[species], &db) == VERSHM_OK);
    if (species == SPECIES_FIRST_FORMAT) {
        vershm_close(db);
        relabel_as_first_format();
        require(open_store(MADE, 0, &db) == VERSHM_OK);
    }
    return db;
}

static vershm_status put_row(vershm *db, unsigned row, size_t size, int64_t deadline_ms)
{
    static char value[LARGE_SIZE];
    memset(value, 'v', size);
    return vershm_put_until(db, ROW(row), vershm_mem(value, size), VERSHM_ANY, deadline_ms, NULL);
}

/* Takes the store to its cap and back. */
static void fill_and_empty(vershm *db, enum species species)
{
    for (unsigned row = 0; row < BALLAST_ROWS; row++) {
        vershm_status status = put_row(db, row, BALLAST_SIZE, 2 * CENTURY_MS);
        require(status == VERSHM_OK || (status == VERSHM_FULL && species == SPECIES_PLAIN));
    }
    require(vershm_delete_prefix(db, vershm_str(""), NULL) == VERSHM_OK);
}

static size_t size_of_row(unsigned row)
{
    return row == LARGE_ROW ? LARGE_SIZE : (size_t)(row % 3) * 40;
}

static vershm *make_store(enum species species, unsigned rows)
{
    bool first = species == SPECIES_FIRST_FORMAT;
    vershm *db = create_store(species);
    if (!first)
        fill_and_empty(db, species);
    for (unsigned row = 0; row < rows; row++) {
        int64_t deadline_ms = !first && row % 2 ? 2 * CENTURY_MS + row : VERSHM_NO_EXPIRY;
        require(put_row(db, row, size_of_row(row), deadline_ms) == VERSHM_OK);
    }
    require(first || vershm_trim(db) == VERSHM_OK);
    for (unsigned row = 0; row < rows; row += 5)
        require(vershm_delete(db, ROW(row), VERSHM_ANY, NULL) == VERSHM_OK);
    require(vershm_add(db, vershm_str("count"), 1, 0, 1, NULL) == VERSHM_OK);
    for (unsigned row = 6; row < rows && !first; row += 7)
        require(put_row(db, row, size_of_row(row), LONG_AGO_MS + row) == VERSHM_OK);

    vershm_stats stats = VERSHM_STATS_INIT;
    require(vershm_stat(db, 0, &stats) == VERSHM_OK && (stats.format == FIRST_FORMAT) == first);
    require((stats.evictions > 0) == (stats.flags != 0));
    return db;
}

/* Returns whether it has holes. The writes that follow the trimming may have filled them. */
static bool make_abandoned_store(enum species species, unsigned rows)
{
    vershm *db = make_store(species, rows);
    pid_t child = fork();
    if (child == 0) {
        vershm_txn *txn;
        require(vershm_begin(db, &txn) == VERSHM_OK && lock_and_write(txn, NULL) == VERSHM_OK);
        raise(SIGKILL);
    }
    int status;
    require(child > 0 && waitpid(child, &status, 0) == child && status == SIGKILL);
    vershm_stats stats = VERSHM_STATS_INIT;
    require(vershm_stat(db, 0, &stats) == VERSHM_OK);
    vershm_close(db);
    return stats.trimmed_bytes > 0;
}

struct specimen store_specimen(enum species species)
{
    for (unsigned rows = STORE_ROWS;
         !make_abandoned_store(species, rows) && species != SPECIES_FIRST_FORMAT; rows += 20)
        require(rows < 2 * STORE_ROWS && unlink(MADE) == 0);
    struct specimen specimen = specimen_take(MADE);
    for (enum part part = 0; part < PARTS && species != SPECIES_FIRST_FORMAT; part++)
        aim_at_part(&specimen, part);
    return specimen;
}

struct specimen backup_specimen(enum species species)
{
    vershm *db = make_store(species, BACKUP_ROWS);
    require(vershm_backup(db, "backup") == VERSHM_OK && unlink(MADE) == 0);
    vershm_close(db);
    return specimen_take("backup");
}

/* Places in the file */

#define IN_CONTROL(member) offsetof(struct control, member)
#define IN_ANNEX(member) \
    ((size_t)FIRST_COMMON_PAGE * PAGE_BYTES + ANNEX_OFFSET + offsetof(struct annex, member))

void aim_at_part(struct specimen *store, enum part part)
{
    bool evicts = store->bytes[IN_CONTROL(header.options)];
    switch (part) {
    case PART_CURSORS:
        specimen_aim(store, IN_CONTROL(cursors), sizeof(struct cursors));
        specimen_aim(store, IN_CONTROL(cramped), sizeof(uint64_t));
        specimen_aim(store, IN_CONTROL(replacing), sizeof(uint64_t));
        break;
    case PART_HEAT:
        specimen_aim(store, IN_ANNEX(renewed), STORE_PAGES * sizeof(uint32_t));
        for (size_t page = FIRST_COMMON_PAGE; page < STORE_PAGES && evicts; page++)
            specimen_aim(store, IN_ANNEX(heat) + page * HEAT_WORDS_PER_PAGE * sizeof(uint64_t),
                         sizeof(uint64_t));
        break;
    case PART_DEADLINES:
        specimen_aim(store, IN_CONTROL(has_deadlines), sizeof(uint64_t));
        specimen_aim(store, IN_ANNEX(region_due), sizeof(uint64_t));
        specimen_aim(store, IN_ANNEX(page_due), (STORE_PAGES + 1) * sizeof(uint64_t));
        break;
    case PART_PAGE_STATES:
        specimen_aim(store, IN_CONTROL(first_region.states[CONTROL_PAGES - 1]),
                     (STORE_PAGES - CONTROL_PAGES + 3) * sizeof(uint32_t));
        break;
    default:
        for (size_t set = 0; set < PAGE_SETS; set++)
            specimen_aim(store, IN_CONTROL(first_region.sets) + set * (REGION_PAGES / 8),
                         sizeof(uint64_t));
    }
}

void punch_holes(const char *path, const void *bytes, size_t size)
{
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    require(fd >= 0);
    for (size_t page = FIRST_COMMON_PAGE; page < size / PAGE_BYTES; page++) {
        uint32_t state;
        memcpy(&state, (const char *)bytes + IN_CONTROL(first_region.states) + page * sizeof state,
               sizeof state);
        /* Damage to the mark alone would not have made a hole. */
        if ((state & (PAGE_HOLE | PAGE_CLASS_MASK)) == PAGE_HOLE)
            require(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                              (off_t)(page * PAGE_BYTES), PAGE_BYTES) == 0);
    }
    require(close(fd) == 0);
}
