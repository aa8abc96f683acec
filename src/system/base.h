/* What every file of the library uses. */
#ifndef VERSHM_BASE_H
#define VERSHM_BASE_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <vershm.h>

/* Marks a function that the library's files share. A release is compiled as one translation unit,
 * so that these inline across files and a static link exports no name but the API's. */
#ifdef VERSHM_ONE_UNIT
#define INTERNAL static
#else
#define INTERNAL
#endif

#define HOT static inline __attribute__((always_inline))
#define OUT_OF_LINE __attribute__((noinline))
#define FLATTEN __attribute__((flatten)) /* Inlines all that it calls, but what is OUT_OF_LINE. */
#define COLD __attribute__((cold, noinline))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

/* Runs as the library is loaded, and in a static link before the application's constructors. */
#define AT_LOAD __attribute__((constructor(101)))

/* Reached without a call into the dynamic linker. Keep these to a few words: all libraries that are
 * loaded by dlopen() take them from one pool of about a kilobyte. musl has no such pool, and
 * would refuse to load the library that way. */
#ifdef __GLIBC__
#define THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))
#else
#define THREAD_LOCAL _Thread_local
#endif

#define NS_PER_US UINT64_C(1000)
#define NS_PER_MS UINT64_C(1000000)
#define NS_PER_S UINT64_C(1000000000)

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static inline int64_t min_i64(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t bit_of(uint32_t index)
{
    return UINT64_C(1) << (index % 64);
}

/* Both need bits != 0. */
static inline uint32_t lowest_bit(uint64_t bits)
{
    return (uint32_t)__builtin_ctzll(bits);
}

static inline uint32_t highest_bit(uint64_t bits)
{
    return 63 - (uint32_t)__builtin_clzll(bits);
}

#endif
