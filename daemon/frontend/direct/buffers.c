#include "frontend/direct/buffers.h"

#include <sys/mman.h>

#include "common/memory.h"

struct spare_buffer {
    struct spare_buffer *next;
};

static size_t bytes_of(unsigned size)
{
    return (size_t)PAGE_BYTES << size;
}

static unsigned size_for(size_t bytes)
{
    unsigned size = 0;
    while (bytes_of(size) < bytes)
        size++;
    INVARIANT(size < BUFFER_SIZES);
    return size;
}

static void *take_spare(struct buffers *buffers, unsigned size)
{
    struct spare_buffer *spare = buffers->spares[size];
    buffers->spares[size] = spare->next;
    buffers->spare_bytes -= bytes_of(size);
    return spare;
}

static void keep_at_most(struct buffers *buffers, size_t bytes)
{
    for (unsigned size = BUFFER_SIZES; size-- > 0;)
        while (buffers->spares[size] && buffers->spare_bytes > bytes)
            munmap(take_spare(buffers, size), bytes_of(size));
}

/* The heap would keep what a burst of requests once took. */
static void *map_buffer(size_t bytes)
{
    void *buffer = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (buffer == MAP_FAILED)
        out_of_memory();
    return buffer;
}

void *buffers_take(struct buffers *buffers, size_t bytes, size_t other_bytes)
{
    unsigned size = size_for(bytes);
    if (buffers->used_bytes + other_bytes + bytes_of(size) > BUFFERS_BYTES_MAX)
        return NULL;
    buffers->used_bytes += bytes_of(size);
    if (buffers->spares[size])
        return take_spare(buffers, size);
    keep_at_most(buffers, BUFFERS_BYTES_MAX - buffers->used_bytes - other_bytes);
    return map_buffer(bytes_of(size));
}

void buffers_give(struct buffers *buffers, void *buffer, size_t bytes)
{
    unsigned size = size_for(bytes);
    struct spare_buffer *spare = buffer;
    spare->next = buffers->spares[size];
    buffers->spares[size] = spare;
    buffers->used_bytes -= bytes_of(size);
    buffers->spare_bytes += bytes_of(size);
}

void buffers_free_spares(struct buffers *buffers)
{
    keep_at_most(buffers, 0);
}
