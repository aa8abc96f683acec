/* Every access to the store's file goes through this file: C11 atomics with their order in their
 * name, and the byte copies that race on purpose.
 *
 * The test build calls vershm_test_step before each access, so that a test can freeze, kill or
 * switch processes there. A release has none of that. */
#ifndef VERSHM_SHARED_H
#define VERSHM_SHARED_H

#include "system/base.h"

typedef _Atomic uint64_t shared_u64;
typedef _Atomic uint32_t shared_u32;

_Static_assert(ATOMIC_LONG_LOCK_FREE == 2 && sizeof(long) == 8, "needs 64-bit lock-free atomics");

#ifdef VERSHM_TEST_BUILD
enum step_kind { STEP_READ, STEP_WRITE, STEP_PAUSE };
extern __attribute__((visibility("default"))) void (*vershm_test_step)(enum step_kind kind,
                                                                       const char *file, int line);
static inline void test_step(enum step_kind kind, const char *file, int line)
{
    if (vershm_test_step)
        vershm_test_step(kind, file, line);
}
#define STEP(kind) test_step(STEP_##kind, __FILE__, __LINE__)
#else
#define STEP(kind) ((void)0)
#endif

#define load_relaxed(p) (STEP(READ), atomic_load_explicit(p, memory_order_relaxed))
#define load_acquire(p) (STEP(READ), atomic_load_explicit(p, memory_order_acquire))
#define load_seq(p) (STEP(READ), atomic_load_explicit(p, memory_order_seq_cst))
#define store_relaxed(p, v) (STEP(WRITE), atomic_store_explicit(p, v, memory_order_relaxed))
#define store_release(p, v) (STEP(WRITE), atomic_store_explicit(p, v, memory_order_release))
#define store_seq(p, v) (STEP(WRITE), atomic_store_explicit(p, v, memory_order_seq_cst))
#define add_relaxed(p, v) (STEP(WRITE), atomic_fetch_add_explicit(p, v, memory_order_relaxed))
#define add_seq(p, v) (STEP(WRITE), atomic_fetch_add_explicit(p, v, memory_order_seq_cst))
#define or_seq(p, v) (STEP(WRITE), atomic_fetch_or_explicit(p, v, memory_order_seq_cst))
#define and_seq(p, v) (STEP(WRITE), atomic_fetch_and_explicit(p, v, memory_order_seq_cst))

/* Whether *p held `expected` and now holds `desired`. */
#define cas_seq(p, expected, desired)              \
    (STEP(WRITE), _Generic((p), shared_u32 *       \
                           : cas_u32, shared_u64 * \
                           : cas_u64)(p, expected, desired))

HOT bool cas_u64(shared_u64 *p, uint64_t expected, uint64_t desired)
{
    return atomic_compare_exchange_strong(p, &expected, desired);
}

HOT bool cas_u32(shared_u32 *p, uint32_t expected, uint32_t desired)
{
    return atomic_compare_exchange_strong(p, &expected, desired);
}

static inline void raise_to(shared_u64 *p, uint64_t least)
{
    for (uint64_t seen = load_seq(p); seen < least && !cas_seq(p, seen, least);)
        seen = load_seq(p);
}

/* For a counter that has one writer. */
HOT void count_one(shared_u64 *counter)
{
    uint64_t count = load_relaxed(counter);
    store_relaxed(counter, count + 1);
}

/* ThreadSanitizer cannot follow a seqlock, nor an ordering that passes through another mapping of
 * the same file. It is told to look away from the three functions below, and from the comparisons
 * of tree/keys.h. */
#if defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define VERSHM_TSAN
#endif
#endif
#if defined(VERSHM_TSAN) || defined(__SANITIZE_THREAD__)
void AnnotateIgnoreReadsBegin(const char *file, int line);
void AnnotateIgnoreReadsEnd(const char *file, int line);
#define RACE_BEGIN() AnnotateIgnoreReadsBegin(__FILE__, __LINE__)
#define RACE_END() AnnotateIgnoreReadsEnd(__FILE__, __LINE__)
#else
#define RACE_BEGIN() ((void)0)
#define RACE_END() ((void)0)
#endif

/* Keys are mostly of 8 to 16 bytes. Two overlapping words cover those without a call. */
HOT bool is_two_words(size_t size)
{
    return size - 8 <= 8;
}

HOT uint64_t word_at(const void *bytes, size_t offset)
{
    uint64_t word;
    memcpy(&word, (const unsigned char *)bytes + offset, sizeof word);
    return word;
}

HOT bool bytes_equal(const void *a, const void *b, size_t size)
{
    if (!is_two_words(size))
        return memcmp(a, b, size) == 0;
    return ((word_at(a, 0) ^ word_at(b, 0)) | (word_at(a, size - 8) ^ word_at(b, size - 8))) == 0;
}

HOT void bytes_copy(void *to, const void *from, size_t size)
{
    if (is_two_words(size)) {
        memcpy(to, from, 8);
        memcpy((unsigned char *)to + size - 8, (const unsigned char *)from + size - 8, 8);
    } else if (size) {
        memcpy(to, from, size);
    }
}

/* The seqlock copy, into or out of a block. A reader may meet a writer who is reusing the block:
 * what it copied means nothing until it has validated its view (see index.h). */
HOT void shared_copy(void *to, const void *from, size_t size)
{
    RACE_BEGIN();
    STEP(WRITE);
#ifdef VERSHM_TEST_BUILD
    /* A step in the middle, so that tests see half-copied values. */
    size_t half = size / 2;
    if (half) {
        memcpy(to, from, half);
        STEP(WRITE);
        to = (unsigned char *)to + half;
        from = (const unsigned char *)from + half;
        size -= half;
    }
#endif
    bytes_copy(to, from, size);
    RACE_END();
}

/* The same race, compared in place. */
HOT bool shared_equal(const void *shared, const void *bytes, size_t size)
{
    RACE_BEGIN();
    STEP(READ);
    bool equal = bytes_equal(shared, bytes, size);
    RACE_END();
    return equal;
}

/* Clears part of a private block, which stale readers may still be reading. */
HOT void shared_clear(void *shared, size_t size)
{
    RACE_BEGIN();
    STEP(WRITE);
    memset(shared, 0, size);
    RACE_END();
}

#endif
