#include "engine/base/bit_tree.h"

#define WORD_SHIFT 6U
#define WORD_BITS 64U

_Static_assert(BIT_TREE_LEVELS *WORD_SHIFT > 32, "the top level is one word");

static uint64_t bit_of(uint64_t number)
{
    return UINT64_C(1) << (number % WORD_BITS);
}

static uint64_t *words_of(const struct bit_tree *tree, unsigned level)
{
    return tree->levels[level].start;
}

void bit_tree_init(struct bit_tree *tree, uint32_t size)
{
    *tree = (struct bit_tree){0};
    bit_tree_grow(tree, size);
}

/* Each level has a spare word, so that a search may step past its last one. */
void bit_tree_grow(struct bit_tree *tree, uint32_t size)
{
    tree->size = (uint32_t)max_u64(tree->size, size);
    for (unsigned level = 0; level < BIT_TREE_LEVELS; level++)
        stretchy_grow(&tree->levels[level],
                      (((uint64_t)size >> (WORD_SHIFT * (level + 1))) + 2) * sizeof(uint64_t),
                      false);
}

void bit_tree_destroy(struct bit_tree *tree)
{
    for (unsigned level = 0; level < BIT_TREE_LEVELS; level++)
        stretchy_free(&tree->levels[level]);
    *tree = (struct bit_tree){0};
}

void bit_tree_add(struct bit_tree *tree, uint64_t number)
{
    INVARIANT(number < tree->size && !(words_of(tree, 0)[number / WORD_BITS] & bit_of(number)));
    tree->count++;
    for (unsigned level = 0; level < BIT_TREE_LEVELS; level++, number /= WORD_BITS) {
        uint64_t *word = &words_of(tree, level)[number / WORD_BITS];
        bool was_empty = *word == 0;
        *word |= bit_of(number);
        if (!was_empty)
            return;
    }
}

void bit_tree_remove(struct bit_tree *tree, uint64_t number)
{
    INVARIANT(number < tree->size && (words_of(tree, 0)[number / WORD_BITS] & bit_of(number)));
    tree->count--;
    for (unsigned level = 0; level < BIT_TREE_LEVELS; level++, number /= WORD_BITS)
        if (words_of(tree, level)[number / WORD_BITS] &= ~bit_of(number))
            return;
}

bool bit_tree_has(const struct bit_tree *tree, uint64_t number)
{
    return number < tree->size && (words_of(tree, 0)[number / WORD_BITS] & bit_of(number));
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

/* The bits from `first` to the end of its word, or to `end` if that comes sooner. */
static uint64_t bits_between(uint64_t first, uint64_t end)
{
    uint64_t bits = ~(bit_of(first) - 1);
    return first / WORD_BITS == end / WORD_BITS ? bits & (bit_of(end) - 1) : bits;
}

void bit_tree_set_range(struct bit_tree *tree, uint64_t first, uint64_t end, bool are_members)
{
    INVARIANT(first >= end || end <= tree->size);
    for (; first < end; first = round_up(first + 1, WORD_BITS)) {
        uint64_t *word = &words_of(tree, 0)[first / WORD_BITS];
        uint64_t flips = bits_between(first, end) & (are_members ? ~*word : *word);
        if (!flips)
            continue;
        /* One of them goes the usual way, which keeps the levels above true. */
        uint64_t one = round_down(first, WORD_BITS) + (uint64_t)__builtin_ctzll(flips);
        uint64_t others = flips & ~bit_of(one);
        if (are_members) {
            bit_tree_add(tree, one);
            *word |= others;
            tree->count += (uint32_t)__builtin_popcountll(others);
        } else {
            *word &= ~others;
            tree->count -= (uint32_t)__builtin_popcountll(others);
            bit_tree_remove(tree, one);
        }
    }
}

bool bit_tree_has_range(const struct bit_tree *tree, uint64_t first, uint64_t end)
{
    INVARIANT(first >= end || end <= tree->size);
    for (; first < end; first = round_up(first + 1, WORD_BITS))
        if (bits_between(first, end) & ~words_of(tree, 0)[first / WORD_BITS])
            return false;
    return true;
}

void bit_tree_invert(struct bit_tree *tree, uint32_t end)
{
    INVARIANT(end <= tree->size && bit_tree_next(tree, end) == BIT_TREE_NONE);
    uint64_t words = div_round_up(end, WORD_BITS);
    for (uint64_t i = 0; i < words; i++)
        words_of(tree, 0)[i] ^= i < end / WORD_BITS ? UINT64_MAX : bit_of(end) - 1;
    for (unsigned level = 1; level < BIT_TREE_LEVELS; level++) {
        for (uint64_t i = 0; i < words; i++) {
            uint64_t *above = &words_of(tree, level)[i / WORD_BITS];
            *above = words_of(tree, level - 1)[i] ? *above | bit_of(i) : *above & ~bit_of(i);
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
        uint64_t rest = words_of(tree, level)[from / WORD_BITS] >> (from % WORD_BITS);
        if (!rest)
            continue;
        from += (uint64_t)__builtin_ctzll(rest);
        while (level--)
            from = from * WORD_BITS + (uint64_t)__builtin_ctzll(words_of(tree, level)[from]);
        return from;
    }
    return BIT_TREE_NONE;
}
