/* Allocation that ends the process when memory runs out, which is as safe as any other crash. */
#pragma once

#include "common/util.h"

/* The unit of the format and of buffers. The machine's pages may be larger. */
#define PAGE_BYTES 4096U

size_t memory_page_bytes(void);
uint64_t memory_machine_bytes(void);

void *must_calloc(size_t count, size_t size) __attribute__((returns_nonnull));
/* For a large table that is read at random. It uses huge pages where the kernel has them. */
void *must_calloc_table(size_t count, size_t size) __attribute__((returns_nonnull));
/* A large table is freed on another thread, as that takes milliseconds. */
void free_table(void *table, size_t bytes);
void *must_realloc(void *memory, size_t count, size_t size) __attribute__((returns_nonnull));
char *must_strdup(const char *text) __attribute__((returns_nonnull));
char *must_format(const char *format, ...) PRINTF_LIKE(1) __attribute__((returns_nonnull));

/* Whole pages of the machine, not cleared. Release them with free(). */
void *must_alloc_pages(size_t bytes) __attribute__((returns_nonnull));
/* The same, at a multiple of `alignment` too, which is a power of two. */
void *must_alloc_aligned(size_t alignment, size_t bytes) __attribute__((returns_nonnull));

/* Zeroed memory that can grow without a large copy. A zeroed one is empty. */
struct stretchy {
    void *start;
    size_t bytes;
};

/* What it held stays, but may move. Huge pages suit memory that is used throughout. */
void stretchy_grow(struct stretchy *memory, size_t bytes, bool wants_huge_pages);
/* Hands the pages within that range back to the kernel. They may read as zeroes afterwards. */
void stretchy_release(struct stretchy *memory, size_t offset, size_t bytes);
/* A large one is freed on another thread. */
void stretchy_free(struct stretchy *memory);

_Noreturn void out_of_memory(void);
