#include "disk/evidence/confirm.h"

#include <stdlib.h>

#include "common/memory.h"

#define PATIENCE_NS (5 * NS_PER_S)
#define READ_BYTES MIB

static bool read_next(struct confirmation *confirmation, struct io *io)
{
    const struct clean_block *blocks = confirmation->blocks;
    size_t first = confirmation->next, end = first + 1;
    if (first == confirmation->count || confirmation->has_found_change ||
        loop_now(confirmation->disk->loop) >= confirmation->deadline_ns)
        return false;
    while (end < confirmation->count && blocks[end].block == blocks[end - 1].block + 1 &&
           (end - first) * confirmation->block_bytes < READ_BYTES)
        end++;
    confirmation->next = end;
    confirmation->firsts[io - confirmation->ios] = first;
    io->offset = blocks[first].block * confirmation->block_bytes;
    io->length = (uint32_t)((end - first) * confirmation->block_bytes);
    io->data = must_alloc_pages(io->length);
    confirmation->in_flight++;
    device_submit(confirmation->disk, io);
    return true;
}

static void was_read(struct io *io)
{
    struct confirmation *confirmation = io->owner;
    struct clean_block *block = &confirmation->blocks[confirmation->firsts[io - confirmation->ios]];
    uint32_t block_bytes = confirmation->block_bytes;
    for (uint32_t at = 0; at < io->length && io->result == 0; at += block_bytes, block++) {
        block->is_confirmed = clean_block_matches(block, (uint8_t *)io->data + at, block_bytes);
        confirmation->has_found_change |= !block->is_confirmed;
    }
    free(io->data);
    confirmation->in_flight--;
    if (!read_next(confirmation, io) && confirmation->in_flight == 0)
        confirmation->done(confirmation);
}

bool confirmation_begin(struct confirmation *confirmation, const struct client *client,
                        struct device *disk, uint32_t block_bytes)
{
    *confirmation = (struct confirmation){.done = confirmation->done,
                                          .disk = disk,
                                          .block_bytes = block_bytes,
                                          .deadline_ns = loop_now(disk->loop) + PATIENCE_NS};
    confirmation->blocks = client_list_clean(client, &confirmation->count);
    for (unsigned i = 0; i < CONFIRM_READS; i++) {
        confirmation->ios[i] =
            (struct io){.type = IO_READ, .done = was_read, .owner = confirmation};
        read_next(confirmation, &confirmation->ios[i]);
    }
    return confirmation->in_flight > 0;
}
