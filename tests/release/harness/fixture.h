/* The records in every format's fixtures. As those files never change, neither may this. */
#ifndef TESTS_RELEASE_FIXTURE_H
#define TESTS_RELEASE_FIXTURE_H

#include <vershm.h>

/* Enough records to split the index. The longest value takes several pages. */
enum { FIXTURE_RECORDS = 3000, FIXTURE_MAX_VALUE_SIZE = 300000 };

struct fixture_record {
    vershm_bytes key, value; /* Valid until the next call. */
    uint64_t version;        /* It was written this many times, */
    bool deleted;            /* and then perhaps deleted. */
};

struct fixture_record fixture_record(unsigned index);

#endif
