/* A queue of bytes in one piece of memory. A zeroed one is empty. */
#pragma once

#include "common/util.h"

struct bytes {
    uint8_t *memory;
    size_t start, end, capacity;
};

static inline size_t bytes_length(const struct bytes *bytes)
{
    return bytes->end - bytes->start;
}

static inline uint8_t *bytes_front(const struct bytes *bytes)
{
    return bytes->memory + bytes->start;
}

static inline void bytes_consume(struct bytes *bytes, size_t count)
{
    bytes->start += count;
    if (bytes->start == bytes->end)
        bytes->start = bytes->end = 0;
}

/* Gives room for `count` more at the end. The caller adds to `end` what it has put there. */
uint8_t *bytes_reserve(struct bytes *bytes, size_t count);
void bytes_append(struct bytes *bytes, const void *data, size_t count);
/* Leaves it empty, and ready for use. */
void bytes_free(struct bytes *bytes);
