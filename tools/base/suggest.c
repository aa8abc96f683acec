#include "base/suggest.h"

#include <ctype.h>
#include <string.h>

enum { MAX_WORD_SIZE = 31 };

static size_t lesser(size_t a, size_t b)
{
    return a < b ? a : b;
}

/* Insertions, deletions, substitutions and swaps of neighbours. Case is free. */
static size_t edit_distance(const char *typed, size_t rows, const char *known, size_t columns)
{
    size_t cost[MAX_WORD_SIZE + 1][MAX_WORD_SIZE + 1] = {{0}};
    for (size_t i = 0; i <= rows; i++) {
        for (size_t j = 0; j <= columns; j++) {
            if (i == 0 || j == 0) {
                cost[i][j] = i + j;
                continue;
            }
            size_t differs = tolower((unsigned char)typed[i - 1]) != known[j - 1];
            size_t best = lesser(cost[i - 1][j], cost[i][j - 1]) + 1;
            best = lesser(best, cost[i - 1][j - 1] + differs);
            if (i > 1 && j > 1 && typed[i - 1] == known[j - 2] && typed[i - 2] == known[j - 1])
                best = lesser(best, cost[i - 2][j - 2] + 1);
            cost[i][j] = best;
        }
    }
    return cost[rows][columns];
}

void suggestion_offer(struct suggestion *suggestion, const char *known)
{
    size_t typed_size = strlen(suggestion->typed);
    size_t known_size = strlen(known);
    if (typed_size > MAX_WORD_SIZE || known_size > MAX_WORD_SIZE)
        return;
    size_t distance = edit_distance(suggestion->typed, typed_size, known, known_size);
    size_t common = lesser(typed_size, known_size);
    if (common >= 3 && strncmp(suggestion->typed, known, common) == 0)
        distance = lesser(distance, 2);
    if (distance > (typed_size <= 3 ? 1 : 2) && !(common >= 3 && distance == 2 && known_size > 4))
        return;
    if (!suggestion->best || distance < suggestion->distance) {
        suggestion->best = known;
        suggestion->distance = distance;
    }
}
