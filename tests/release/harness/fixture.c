#include "fixture.h"

struct fixture_record fixture_record(unsigned index)
{
    static unsigned char key[VERSHM_MAX_KEY_SIZE], value[FIXTURE_MAX_VALUE_SIZE];

    /* Binary keys of 2 to 33 bytes, and one of the greatest size. */
    size_t key_size = index == 0 ? sizeof key : 2 + index % 32;
    key[0] = (unsigned char)index;
    key[1] = (unsigned char)(index >> 8);

    /* Mostly short values, empty ones among them; every hundredth is longer than the last. */
    size_t value_size = index % 100 == 99 ? (size_t)(index + 1) * (index + 1) / 30 : index % 50;
    for (size_t at = 0; at < value_size; at++)
        value[at] = (unsigned char)(index + at);

    return (struct fixture_record){
        .key = vershm_mem(key, key_size),
        .value = vershm_mem(value, value_size),
        .version = 1 + index % 3,
        .deleted = index % 7 == 6,
    };
}
