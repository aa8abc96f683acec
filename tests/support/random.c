/* Seeded random numbers (SplitMix64), and payloads that expose a torn read. */
#include "support.h"

uint64_t rng_next(rng *random)
{
    uint64_t bits = random->state += 0x9e3779b97f4a7c15;
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
    return bits ^ (bits >> 31);
}

/* Scrambled, so that neighbouring pairs give unrelated sequences. */
static rng rng_from(uint64_t first, uint64_t second)
{
    rng random = {first};
    random.state = rng_next(&random) ^ second;
    random.state = rng_next(&random);
    return random;
}

rng rng_new(uint64_t stream)
{
    return rng_from(test_seed(), stream);
}

uint64_t rng_below(rng *random, uint64_t bound)
{
    return rng_next(random) % bound;
}

/* Writes first, and then words from the generator. */
static void fill_words(void *buffer, size_t size, uint64_t first, rng *random)
{
    unsigned char *at = buffer;
    uint64_t word = first;
    for (; size >= sizeof word; at += sizeof word, size -= sizeof word, word = rng_next(random))
        memcpy(at, &word, sizeof word);
    if (size > 0)
        memcpy(at, &word, size);
}

void rng_fill(rng *random, void *buffer, size_t size)
{
    fill_words(buffer, size, rng_next(random), random);
}

vershm_bytes payload_fill(void *buffer, size_t size, uint64_t tag)
{
    rng random = rng_from(tag, size);
    fill_words(buffer, size, tag, &random);
    return vershm_mem(buffer, size);
}

bool payload_matches(const void *data, size_t size, uint64_t tag)
{
    const unsigned char *at = data;
    rng random = rng_from(tag, size);
    uint64_t word = tag;
    for (; size >= sizeof word; at += sizeof word, size -= sizeof word, word = rng_next(&random))
        if (memcmp(at, &word, sizeof word) != 0)
            return false;
    return size == 0 || memcmp(at, &word, size) == 0;
}

uint64_t payload_tag(const void *data)
{
    uint64_t tag;
    memcpy(&tag, data, sizeof tag);
    return tag;
}

bool payload_is_whole(const void *data, size_t size)
{
    return size >= PAYLOAD_MIN_SIZE && payload_matches(data, size, payload_tag(data));
}
