/* What the tests of an ordered store share. In the test build a leaf holds 4 keys, and a branch 5
 * children. Keys that come in ascending order leave full leaves behind. */
#ifndef STEPS_TREE_H
#define STEPS_TREE_H

#include "harness/programs.h"

enum { LEAF_KEYS = TREE_CELLS - 1 };

struct tree_shape {
    uint32_t height;
    uint32_t leaves;
    uint32_t keys;
    uint32_t sealed; /* Leaves. */
};

/* As in peek.h, it takes no steps. */
struct tree_shape peek_at_tree(const struct control *control);

void must_have_tree(uint32_t height, uint32_t leaves, uint32_t keys);

/* Prepared stores have the keys ROW(0), ROW(1) and so on. So one more fits after each, and ALICE
 * and the counter lie below them all. */
#define ROW(number) (8 + 2 * (number))
#define AFTER_ROW(number) (ROW(number) + 1)
void put_rows(uint32_t first, uint32_t count);
void delete_rows(uint32_t first, uint32_t count);

/* With full leaves. The last has as many as one branch can hold. */
void prepare_one_leaf(void);
void prepare_three_leaves(void);
void prepare_five_leaves(void);

/* Two leaves, which become one when ROW(LEAF_KEYS) is deleted. */
void prepare_thin_leaves(void);

/* Every key that these programs use. */
void scan_rows(void);

/* Splits the first leaf, reclaims, and then merges leaves. */
void reshape(void);

/* Whether the next step changes a leaf, the root or a leaving mark, follows a change of a leaf, or
 * begins to read one. */
bool is_turning_point(const struct step *last, const struct step *next);

/* A cue for a graft that has sealed its leaves. */
bool is_about_to_swing_root(const struct step *next);

#endif
