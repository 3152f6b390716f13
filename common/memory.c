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

void out_of_memory(void)
{
    log_error("out of memory");
    abort();
}

size_t memory_page_bytes(void)
{
    return (size_t)sysconf(_SC_PAGESIZE);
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
