#include "engine/base/bit_tree.h"

#include <stdlib.h>

#include "common/memory.h"

#define WORD_SHIFT 6U
#define WORD_BITS 64U

_Static_assert(BIT_TREE_LEVELS *WORD_SHIFT > 32, "the top level is one word");

static uint64_t bit_of(uint64_t number)
{
    return UINT64_C(1) << (number % WORD_BITS);
}

/* Each level has a spare word, so that a search may step past its last one. */
void bit_tree_init(struct bit_tree *tree, uint32_t size)
{
    *tree = (struct bit_tree){.size = size};
    for (unsigned level = 0; level < BIT_TREE_LEVELS; level++)
        tree->levels[level] =
            must_calloc(((uint64_t)size >> (WORD_SHIFT * (level + 1))) + 2, sizeof(uint64_t));
}

void bit_tree_destroy(struct bit_tree *tree)
{
    for (unsigned level = 0; level < BIT_TREE_LEVELS; level++)
        free(tree->levels[level]);
    *tree = (struct bit_tree){0};
}

void bit_tree_add(struct bit_tree *tree, uint64_t number)
{
    INVARIANT(number < tree->size && !(tree->levels[0][number / WORD_BITS] & bit_of(number)));
    tree->count++;
    for (unsigned level = 0; level < BIT_TREE_LEVELS; level++, number /= WORD_BITS) {
        uint64_t *word = &tree->levels[level][number / WORD_BITS];
        bool was_empty = *word == 0;
        *word |= bit_of(number);
        if (!was_empty)
            return;
    }
}

void bit_tree_remove(struct bit_tree *tree, uint64_t number)
{
    INVARIANT(number < tree->size && (tree->levels[0][number / WORD_BITS] & bit_of(number)));
    tree->count--;
    for (unsigned level = 0; level < BIT_TREE_LEVELS; level++, number /= WORD_BITS)
        if (tree->levels[level][number / WORD_BITS] &= ~bit_of(number))
            return;
}

bool bit_tree_has(const struct bit_tree *tree, uint64_t number)
{
    return number < tree->size && (tree->levels[0][number / WORD_BITS] & bit_of(number));
}

void bit_tree_include(struct bit_tree *tree, uint64_t number)
{
    if (!bit_tree_has(tree, number))
        bit_tree_add(tree, number);
}

void bit_tree_exclude(struct bit_tree *tree, uint64_t number)
{
    if (tree->count && bit_tree_has(tree, number))
        bit_tree_remove(tree, number);
}

void bit_tree_invert(struct bit_tree *tree, uint32_t end)
{
    INVARIANT(end <= tree->size && bit_tree_next(tree, end) == BIT_TREE_NONE);
    uint64_t words = div_round_up(end, WORD_BITS);
    for (uint64_t i = 0; i < words; i++)
        tree->levels[0][i] ^= i < end / WORD_BITS ? UINT64_MAX : bit_of(end) - 1;
    for (unsigned level = 1; level < BIT_TREE_LEVELS; level++) {
        for (uint64_t i = 0; i < words; i++) {
            uint64_t *above = &tree->levels[level][i / WORD_BITS];
            *above = tree->levels[level - 1][i] ? *above | bit_of(i) : *above & ~bit_of(i);
        }
        words = div_round_up(words, WORD_BITS);
    }
    tree->count = end - tree->count;
}

uint64_t bit_tree_next(const struct bit_tree *tree, uint64_t from)
{
    if (from >= tree->size)
        return BIT_TREE_NONE;
    for (unsigned level = 0; level < BIT_TREE_LEVELS; level++, from = from / WORD_BITS + 1) {
        uint64_t rest = tree->levels[level][from / WORD_BITS] >> (from % WORD_BITS);
        if (!rest)
            continue;
        from += (uint64_t)__builtin_ctzll(rest);
        while (level--)
            from = from * WORD_BITS + (uint64_t)__builtin_ctzll(tree->levels[level][from]);
        return from;
    }
    return BIT_TREE_NONE;
}
