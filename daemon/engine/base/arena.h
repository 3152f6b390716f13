/* Page-aligned buffers from one allocation. First fit, so a light load touches little memory. */
#pragma once

#include "common/util.h"

struct arena {
    uint8_t *base;
    uint32_t pages, touched;
    uint64_t *taken;     /* a bit for each page */
    uint32_t first_huge; /* page */
};

void arena_init(struct arena *arena, size_t bytes);
/* Large buffers then keep out of its first 1 to 3 MiB, so it needs that much to spare. */
void arena_use_huge_pages(struct arena *arena);
void arena_destroy(struct arena *arena);
/* NULL if there is no room now. */
void *arena_take(struct arena *arena, size_t bytes);
void arena_give(struct arena *arena, void *memory, size_t bytes);
/* For one whose buffers stay taken, so that the next rest has something to hand back. */
void arena_note_used(struct arena *arena);
/* Hands its pages back to the kernel, and with them what they hold. */
void arena_rest(struct arena *arena);
