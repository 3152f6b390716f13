#include "common/memory.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/log.h"

void out_of_memory(void)
{
    log_error("out of memory");
    abort();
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

void *must_alloc_pages(size_t bytes)
{
    return checked(aligned_alloc(PAGE_BYTES, round_up(bytes, PAGE_BYTES)));
}
