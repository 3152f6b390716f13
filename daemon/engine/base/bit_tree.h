/*
 * A set of small numbers that takes one bit for each, and finds the next member in a few steps
 * however sparse it is. A bit of each level says whether a word of the level below has any.
 */
#pragma once

#include "common/memory.h"

#define BIT_TREE_LEVELS 6U
#define BIT_TREE_NONE UINT64_MAX

/* A zeroed one has room for nothing. */
struct bit_tree {
    struct stretchy levels[BIT_TREE_LEVELS];
    uint32_t size, count;
};

void bit_tree_init(struct bit_tree *tree, uint32_t size);
/* Gives it room for the numbers below `size`, if it has less. */
void bit_tree_grow(struct bit_tree *tree, uint32_t size);
void bit_tree_destroy(struct bit_tree *tree);
/* The number must be absent for the first, and present for the second. */
void bit_tree_add(struct bit_tree *tree, uint64_t number);
void bit_tree_remove(struct bit_tree *tree, uint64_t number);
/* Either does nothing if the set is as wanted already. */
void bit_tree_include(struct bit_tree *tree, uint64_t number);
void bit_tree_exclude(struct bit_tree *tree, uint64_t number);
bool bit_tree_has(const struct bit_tree *tree, uint64_t number);
/* These two take the numbers from `first` up to, but without, `end`. */
void bit_tree_set_range(struct bit_tree *tree, uint64_t first, uint64_t end, bool are_members);
bool bit_tree_has_range(const struct bit_tree *tree, uint64_t first, uint64_t end);
/* Swaps members and others among the numbers below `end`. It must have none from there on. */
void bit_tree_invert(struct bit_tree *tree, uint32_t end);
/* The lowest member that is at least `from`, or BIT_TREE_NONE. */
uint64_t bit_tree_next(const struct bit_tree *tree, uint64_t from);
