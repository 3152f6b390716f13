#include "frontend/direct/bytes.h"

#include <stdlib.h>
#include <string.h>

#include "common/memory.h"

uint8_t *bytes_reserve(struct bytes *bytes, size_t count)
{
    if (bytes->start && count > bytes->capacity - bytes->end) {
        memmove(bytes->memory, bytes_front(bytes), bytes_length(bytes));
        bytes->end -= bytes->start;
        bytes->start = 0;
    }
    if (!bytes->memory || count > bytes->capacity - bytes->end) {
        bytes->capacity = bytes->end + count;
        bytes->memory = must_realloc(bytes->memory, bytes->capacity, 1);
    }
    return bytes->memory + bytes->end;
}

void bytes_append(struct bytes *bytes, const void *data, size_t count)
{
    if (count == 0)
        return;
    memcpy(bytes_reserve(bytes, count), data, count);
    bytes->end += count;
}

void bytes_free(struct bytes *bytes)
{
    free(bytes->memory);
    *bytes = (struct bytes){0};
}
