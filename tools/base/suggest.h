/* "Did you mean": the known word that is nearest to a mistyped one. */
#ifndef BASE_SUGGEST_H
#define BASE_SUGGEST_H

#include <stddef.h>

/* Start from {.typed = word} and offer each known word. */
struct suggestion {
    const char *typed;
    const char *best; /* NULL if nothing is near. */
    size_t distance;
};

void suggestion_offer(struct suggestion *suggestion, const char *known);

#endif
