/* What ThreadSanitizer is told, if the application runs under it. It sees the library's calls of
 * libc, such as memcpy(), but not the atomics that order them. Its functions are NULL otherwise. */
#ifndef VERSHM_SANITIZER_H
#define VERSHM_SANITIZER_H

#include "system/base.h"

#define SANITIZER_HOOK __attribute__((weak, visibility("default")))
SANITIZER_HOOK void AnnotateBenignRaceSized(const char *file, int line, const volatile void *bytes,
                                            size_t size, const char *reason);
SANITIZER_HOOK void AnnotateHappensBefore(const char *file, int line, const volatile void *object);
SANITIZER_HOOK void AnnotateHappensAfter(const char *file, int line, const volatile void *object);

static inline void sanitizer_excuse(const void *bytes, size_t size)
{
    if (AnnotateBenignRaceSized)
        AnnotateBenignRaceSized(__FILE__, __LINE__, bytes, size, "a vershm store");
}

static inline void sanitizer_release(const void *object)
{
    if (AnnotateHappensBefore)
        AnnotateHappensBefore(__FILE__, __LINE__, object);
}

static inline void sanitizer_acquire(const void *object)
{
    if (AnnotateHappensAfter)
        AnnotateHappensAfter(__FILE__, __LINE__, object);
}

#endif
