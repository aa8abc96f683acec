/* The load that the caches get, and the LRU that they are compared with. */
#include "basics.h"
#include "cache/load.h"
#include "cache/lru.h"
#include "support.h"

#include <ctype.h>

/* Each request is a digit; each outcome is 'h' for a hit or '.' for a miss. */
static void lru_must_give(uint64_t capacity, const char *requests, const char *outcomes)
{
    struct lru lru;
    lru_init(&lru, 10, capacity);
    for (size_t i = 0; requests[i]; i++)
        must_say(lru_request(&lru, (uint32_t)(requests[i] - '0')) == (outcomes[i] == 'h'),
                 "request %zu of %s, with room for %d", i, requests, (int)capacity);
    must_eq(lru.held, capacity);
    lru_free(&lru);
}

Test(cache, the_simulated_lru_is_exact_on_known_sequences)
{
    lru_must_give(3, "70120304230321201701", "....h.h....hh.h.h.hh");
    /* Belady's sequence, on which FIFO would miss 9 times and then 10. */
    lru_must_give(3, "123412512345", ".......hh...");
    lru_must_give(4, "123412512345", "....hh.hh...");
    lru_must_give(1, "99099", ".h..h");
    lru_must_give(0, "11", "..");
}

Test(cache, keys_and_values_total_ten_times_the_cap)
{
    static const size_t ranges[][2] = {{100, 100}, {50, MAX_CACHE_VALUE_SIZE}};
    const uint64_t cap_bytes = 4 * MIB;
    for (size_t i = 0; i < COUNT_OF(ranges); i++) {
        struct shape shape = {.least_value_size = ranges[i][0], .value_size = ranges[i][1]};
        struct load load;
        load_init(&load, &shape, cap_bytes);
        size_t total_bytes = 0, least = SIZE_MAX, most = 0;
        for (uint32_t id = 0; id < load.records; id++) {
            size_t size = load_value_size(&load, id);
            total_bytes += CACHE_KEY_SIZE + size;
            least = MIN(least, size);
            most = MAX(most, size);
        }
        must_lie_in(total_bytes, cap_bytes * 995 / 100, cap_bytes * 1005 / 100);
        must_eq(least, shape.least_value_size);
        must_eq(most, shape.value_size);
    }
}

Test(cache, a_pass_repeats_only_with_its_seed)
{
    struct load load;
    load_init(&load, &(struct shape){.least_value_size = 100, .value_size = 100}, MIB);
    struct pass pass = {.load = &load, .length = 1000, .seed = (uint32_t)test_seed()};
    uint32_t *first = pass_ids(&pass), *again = pass_ids(&pass);
    pass.seed++;
    uint32_t *other = pass_ids(&pass);
    must(memcmp(first, again, pass.length * sizeof *first) == 0);
    must(memcmp(first, other, pass.length * sizeof *first) != 0);
    free(first);
    free(again);
    free(other);
}

Test(cache, a_key_is_letters_and_shows_every_bit_of_its_id)
{
    uint64_t of_zero, seen = 0;
    cache_key_stamp((char *)&of_zero, 0);
    for (unsigned bit = 0; bit < 32; bit++) {
        char key[sizeof of_zero];
        cache_key_stamp(key, UINT32_C(1) << bit);
        for (size_t i = 0; i < sizeof key; i++)
            must(islower(key[i]));
        uint64_t difference = field_load(key, 0) - of_zero;
        must(difference != 0 && (difference & seen) == 0);
        seen |= difference;
    }
}
