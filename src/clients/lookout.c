#include "clients/lookout.h"

#include "system/hash.h"
#include "system/os.h"

/* A word:  | name, 13 bits | 1 if it has one | wake-ups, 16 bits | mixed | armed | */
enum { LOOKOUT_ARMED = 1, LOOKOUT_MIXED = 2, LOOKOUT_STEP = 4, LOOKOUT_NAME_SHIFT = 18 };
enum { LOOKOUT_COUNT = (1 << LOOKOUT_NAME_SHIFT) - LOOKOUT_STEP, LONGEST_PREFIX = 63 };

static uint32_t name_in(uint32_t word)
{
    return word >> LOOKOUT_NAME_SHIFT << LOOKOUT_NAME_SHIFT;
}

struct lookout lookout_for(const struct actor *actor, vershm_bytes prefix, bool choosy)
{
    uint32_t size = (uint32_t)min_u64(prefix.size, LONGEST_PREFIX);
    uint64_t hash = XXH3_64bits(prefix.data, size);
    return (struct lookout){&actor->control->lookouts[hash % LOOKOUT_WORDS],
                            name_in((uint32_t)(hash >> 32)) | 1U << LOOKOUT_NAME_SHIFT, size,
                            choosy || size < prefix.size};
}

uint32_t lookout_arm(struct actor *actor, const struct lookout *lookout)
{
    if (!(load_seq(&actor->control->lookout_sizes) & bit_of(lookout->size)))
        or_seq(&actor->control->lookout_sizes, bit_of(lookout->size));
    for (;;) {
        uint32_t seen = load_seq(lookout->word);
        uint32_t armed = seen | LOOKOUT_ARMED | (name_in(seen) ? 0 : lookout->name);
        if (lookout->choosy || name_in(armed) != lookout->name)
            armed |= LOOKOUT_MIXED;
        if (armed == seen || cas_seq(lookout->word, seen, armed))
            return armed;
    }
}

void lookout_wake(const struct lookout *lookout)
{
    uint32_t seen;
    uint32_t vacant;
    do {
        seen = load_seq(lookout->word);
        if (!(seen & LOOKOUT_ARMED) || !((seen & LOOKOUT_MIXED) || name_in(seen) == lookout->name))
            return;
        vacant = (seen + LOOKOUT_STEP) & LOOKOUT_COUNT;
    } while (!cas_seq(lookout->word, seen, seen & LOOKOUT_MIXED ? vacant : vacant | lookout->name));
    if (seen & LOOKOUT_MIXED)
        os_futex_wake(lookout->word);
    else if (!os_futex_wake_one(lookout->word))
        (void)cas_seq(lookout->word, vacant | lookout->name, vacant);
}

OUT_OF_LINE void lookout_notify_sizes(struct actor *actor, vershm_bytes key, uint64_t sizes)
{
    for (; sizes && lowest_bit(sizes) <= key.size; sizes &= sizes - 1) {
        struct lookout lookout = lookout_for(actor, vershm_mem(key.data, lowest_bit(sizes)), false);
        lookout_wake(&lookout);
    }
}
