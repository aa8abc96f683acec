/* XXH3, inlined. */
#ifndef VERSHM_HASH_H
#define VERSHM_HASH_H

#define XXH_INLINE_ALL
#include <xxhash.h>

#endif
