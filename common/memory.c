#include "common/memory.h"

#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "common/log.h"

#define HUGE_TABLE_BYTES (16 * MIB)
/* From this size on, stretchy memory is a mapping of its own. */
#define MAPPED_BYTES_MIN MIB
#define HUGE_PAGE_BYTES (2 * MIB)

void out_of_memory(void)
{
    log_error("out of memory");
    abort();
}

size_t memory_page_bytes(void)
{
    return (size_t)sysconf(_SC_PAGESIZE);
}

uint64_t memory_machine_bytes(void)
{
    return (uint64_t)sysconf(_SC_PHYS_PAGES) * memory_page_bytes();
}

static void *checked(void *memory)
{
    if (!memory)
        out_of_memory();
    return memory;
}

void *must_calloc(size_t count, size_t size)
{
    return checked(calloc(max_u64(count, 1), size));
}

void *must_calloc_table(size_t count, size_t size)
{
    uint8_t *table = must_calloc(count, size);
    size_t before = (uintptr_t)table % memory_page_bytes();
    if (count * size >= HUGE_TABLE_BYTES)
        madvise(table - before, before + count * size, MADV_HUGEPAGE);
    return table;
}

static void *free_on_thread(void *table)
{
    free(table);
    return NULL;
}

void free_table(void *table, size_t bytes)
{
    pthread_t thread;
    if (bytes >= HUGE_TABLE_BYTES && pthread_create(&thread, NULL, free_on_thread, table) == 0)
        pthread_detach(thread);
    else
        free(table);
}

void *must_realloc(void *memory, size_t count, size_t size)
{
    return checked(reallocarray(memory, max_u64(count, 1), size));
}

char *must_strdup(const char *text)
{
    return checked(strdup(text));
}

char *must_format(const char *format, ...)
{
    char *text = NULL;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return checked(length < 0 ? NULL : text);
}

void *must_alloc_aligned(size_t alignment, size_t bytes)
{
    alignment = max_u64(alignment, memory_page_bytes());
    return checked(aligned_alloc(alignment, round_up(bytes, alignment)));
}

void *must_alloc_pages(size_t bytes)
{
    return must_alloc_aligned(PAGE_BYTES, bytes);
}

/* Between aligned addresses the kernel moves whole page tables, and splits no huge page. */
static uint8_t *map_aligned(size_t bytes)
{
    uint8_t *area = mmap(NULL, bytes + HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (area == MAP_FAILED)
        out_of_memory();
    size_t before = round_up((uintptr_t)area, HUGE_PAGE_BYTES) - (uintptr_t)area;
    if (before)
        munmap(area, before);
    munmap(area + before + bytes, HUGE_PAGE_BYTES - before);
    return area + before;
}

void stretchy_grow(struct stretchy *memory, size_t bytes, bool wants_huge_pages)
{
    struct stretchy old = *memory;
    if (bytes <= old.bytes)
        return;
    memory->bytes = bytes < MAPPED_BYTES_MIN ? bytes : round_up(bytes, HUGE_PAGE_BYTES);
    memory->start = bytes < MAPPED_BYTES_MIN ? must_calloc(bytes, 1) : map_aligned(memory->bytes);
    if (old.bytes >= MAPPED_BYTES_MIN) {
        if (mremap(old.start, old.bytes, memory->bytes, MREMAP_MAYMOVE | MREMAP_FIXED,
                   memory->start) == MAP_FAILED)
            out_of_memory();
    } else if (old.start) {
        memcpy(memory->start, old.start, old.bytes);
        free(old.start);
    }
    if (wants_huge_pages && bytes >= HUGE_TABLE_BYTES)
        madvise(memory->start, memory->bytes, MADV_HUGEPAGE);
}

void stretchy_release(struct stretchy *memory, size_t offset, size_t bytes)
{
    size_t start = round_up(offset, memory_page_bytes());
    size_t end = round_down(offset + bytes, memory_page_bytes());
    if (memory->bytes >= MAPPED_BYTES_MIN && start < end)
        madvise((uint8_t *)memory->start + start, end - start, MADV_DONTNEED);
}

/* In steps, as other threads cannot map or move memory during one. */
static void *unmap_and_free(void *copy)
{
    struct stretchy *memory = copy;
    for (size_t at = 0; at < memory->bytes; at += HUGE_TABLE_BYTES)
        munmap((uint8_t *)memory->start + at, min_u64(HUGE_TABLE_BYTES, memory->bytes - at));
    free(memory);
    return NULL;
}

void stretchy_free(struct stretchy *memory)
{
    if (memory->bytes < MAPPED_BYTES_MIN) {
        free(memory->start);
    } else {
        pthread_t thread;
        struct stretchy *copy = must_calloc(1, sizeof(*copy));
        *copy = *memory;
        if (copy->bytes >= HUGE_TABLE_BYTES &&
            pthread_create(&thread, NULL, unmap_and_free, copy) == 0)
            pthread_detach(thread);
        else
            unmap_and_free(copy);
    }
    *memory = (struct stretchy){0};
}
