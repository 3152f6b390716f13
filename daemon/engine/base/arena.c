#include "engine/base/arena.h"

#include <stdlib.h>
#include <sys/mman.h>

#include "common/memory.h"

/*
 * The kernel pins and sends a large buffer faster if it lies in huge pages. Small ones start
 * before those, so that a light load touches little memory.
 */
#define HUGE_PAGE_BYTES (2 * MIB)
#define LARGE_BYTES (256 * KIB)

void arena_init(struct arena *arena, size_t bytes)
{
    arena->pages = (uint32_t)round_up(div_round_up(bytes, PAGE_BYTES), 64);
    arena->taken = must_calloc(arena->pages / 64, sizeof(uint64_t));
    arena->base = must_alloc_pages((size_t)arena->pages * PAGE_BYTES);
    arena->first_huge = 0;
}

void arena_use_huge_pages(struct arena *arena)
{
    size_t bytes = (size_t)arena->pages * PAGE_BYTES;
    size_t head = round_up((uintptr_t)arena->base + MIB, HUGE_PAGE_BYTES) - (uintptr_t)arena->base;
    INVARIANT(head < bytes);
    madvise(arena->base + head, round_down(bytes - head, HUGE_PAGE_BYTES), MADV_HUGEPAGE);
    arena->first_huge = (uint32_t)(head / PAGE_BYTES);
}

void arena_destroy(struct arena *arena)
{
    free(arena->base);
    free(arena->taken);
    *arena = (struct arena){0};
}

static void flip(struct arena *arena, uint64_t first, uint64_t count)
{
    for (uint64_t page = first; page < first + count; page++)
        arena->taken[page / 64] ^= UINT64_C(1) << (page % 64);
}

void *arena_take(struct arena *arena, size_t bytes)
{
    uint64_t wanted = div_round_up(bytes, PAGE_BYTES),
             start = bytes >= LARGE_BYTES ? arena->first_huge : 0;
    for (uint64_t page = start; page < arena->pages;) {
        uint64_t rest = arena->taken[page / 64] >> (page % 64);
        if (rest & 1) {
            page += ~rest ? (uint64_t)__builtin_ctzll(~rest) : 64;
            start = page;
            continue;
        }
        page += rest ? (uint64_t)__builtin_ctzll(rest) : 64 - page % 64;
        if (page - start >= wanted) {
            flip(arena, start, wanted);
            arena->touched = (uint32_t)max_u64(arena->touched, start + wanted);
            return arena->base + start * PAGE_BYTES;
        }
    }
    return NULL;
}

void arena_give(struct arena *arena, void *memory, size_t bytes)
{
    flip(arena, (size_t)((uint8_t *)memory - arena->base) / PAGE_BYTES,
         div_round_up(bytes, PAGE_BYTES));
}

void arena_note_used(struct arena *arena)
{
    arena->touched = arena->pages;
}

void arena_rest(struct arena *arena)
{
    if (arena->touched)
        madvise(arena->base, (size_t)arena->touched * PAGE_BYTES, MADV_DONTNEED);
    arena->touched = 0;
}
