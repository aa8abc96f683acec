/* usage: record_fixtures STORE BACKUP
 * Writes the records of fixture.h into a new store, and backs it up. */
#include "harness/fixture.h"

#include <stdio.h>

static vershm_status fill(vershm *db)
{
    vershm_status status = VERSHM_OK;
    for (unsigned index = 0; index < FIXTURE_RECORDS; index++) {
        struct fixture_record record = fixture_record(index);
        for (uint64_t version = 0; version < record.version && status == VERSHM_OK; version++)
            status = vershm_put(db, record.key, record.value, version, NULL);
    }
    /* Deletes come last: after one, a new record need not start at version 1. */
    for (unsigned index = 0; index < FIXTURE_RECORDS && status == VERSHM_OK; index++) {
        struct fixture_record record = fixture_record(index);
        if (record.deleted)
            status = vershm_delete(db, record.key, record.version, NULL);
    }
    return status;
}

int main(int argc, char **argv)
{
    vershm *db = NULL;
    bool done = argc == 3 && vershm_open(argv[1], NULL, &db) == VERSHM_OK &&
                fill(db) == VERSHM_OK && vershm_backup(db, argv[2]) == VERSHM_OK;
    if (!done)
        fprintf(stderr, "record_fixtures STORE BACKUP: %s\n", vershm_last_error());
    vershm_close(db);
    return !done;
}
