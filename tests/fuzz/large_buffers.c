/*
 * Keeps the engine's large buffers from one input to the next; the linker sends aligned_alloc and
 * free here. Mapping the sanitizer's shadow for them anew took most of an input's time.
 * The checks stay: an idle buffer is poisoned, and the address of a busy one is stored inverted,
 * so that the leak checker does not take this table for its owner.
 */
#include <sanitizer/asan_interface.h>
#include <stdint.h>
#include <stdlib.h>

#define LARGE_BYTES ((size_t)1 << 20)
#define BUFFERS_MAX 16

void *real_aligned_alloc(size_t alignment, size_t bytes) __asm__("__real_aligned_alloc");
void real_free(void *memory) __asm__("__real_free");
void *take_buffer(size_t alignment, size_t bytes) __asm__("__wrap_aligned_alloc");
void return_buffer(void *memory) __asm__("__wrap_free");

static struct buffer {
    void *idle; /* NULL while it is in use */
    uintptr_t inverted_address;
    size_t alignment, bytes;
} buffers[BUFFERS_MAX];
static size_t buffer_count;

void *take_buffer(size_t alignment, size_t bytes)
{
    for (struct buffer *buffer = buffers; buffer < buffers + buffer_count; buffer++) {
        void *memory = buffer->idle;
        if (memory && buffer->bytes == bytes && buffer->alignment == alignment) {
            buffer->idle = NULL;
            ASAN_UNPOISON_MEMORY_REGION(memory, bytes);
            return memory;
        }
    }
    void *memory = real_aligned_alloc(alignment, bytes);
    if (memory && bytes >= LARGE_BYTES && buffer_count < BUFFERS_MAX)
        buffers[buffer_count++] = (struct buffer){NULL, ~(uintptr_t)memory, alignment, bytes};
    return memory;
}

void return_buffer(void *memory)
{
    for (struct buffer *buffer = buffers; buffer < buffers + buffer_count; buffer++) {
        if (buffer->inverted_address != ~(uintptr_t)memory)
            continue;
        if (buffer->idle)
            abort(); /* It is freed twice. */
        buffer->idle = memory;
        ASAN_POISON_MEMORY_REGION(memory, buffer->bytes);
        return;
    }
    real_free(memory);
}
