#include "store/reader.h"

#include <stdlib.h>

/* Reads grow as the log turns out to be long. */
#define READ_BYTES_MIN (64 * KIB)
#define READ_BYTES_MAX (4 * MIB)

static void window_filled(struct io *io)
{
    struct reader_window *window = CONTAINER_OF(io, struct reader_window, io);
    window->in_flight = false;
    window->end += io->result == 0 ? io->length : 0;
}

static void await(const struct reader *reader, const struct reader_window *window)
{
    while (window->in_flight)
        reader->store->params.loop->turn(reader->store->params.loop);
}

static void begin_fill(const struct reader *reader, struct reader_window *window, uint64_t position,
                       uint64_t most_bytes)
{
    uint64_t ring_bytes = reader->member->geometry.ring_bytes;
    window->start = window->end = round_down(position, PAGE_BYTES);
    window->in_flight = true;
    window->io = (struct io){
        .type = IO_READ,
        .offset = RING_OFFSET + window->start % ring_bytes,
        .length = (uint32_t)min_u64(most_bytes, ring_bytes - window->start % ring_bytes),
        .data = window->io.data,
        .done = window_filled};
    device_submit(reader->member->device, &window->io);
}

static bool holds(const struct reader_window *window, uint64_t position)
{
    return position >= window->start && position < window->end;
}

static void read_ahead(const struct reader *reader)
{
    begin_fill(reader, reader->ahead, reader->current->end,
               min_u64(UINT64_C(2) * reader->current->io.length, READ_BYTES_MAX));
    loop_poll(reader->store->params.loop);
}

static bool move_to(struct reader *reader, uint64_t position)
{
    static const uint64_t tries[] = {READ_BYTES_MIN, PAGE_BYTES};
    struct reader_window *window = reader->ahead;
    await(reader, window);
    reader->ahead = reader->current;
    reader->current = window;
    for (size_t i = 0; i < ARRAY_LENGTH(tries) && !holds(window, position); i++) {
        begin_fill(reader, window, position, tries[i]);
        await(reader, window);
    }
    if (holds(window, position))
        read_ahead(reader);
    return holds(window, position);
}

uint32_t reader_read(struct reader *reader, uint64_t position)
{
    reader->read_failed = !holds(reader->current, position) && !move_to(reader, position);
    if (reader->read_failed)
        return 0;
    reader->record.disk = &reader->disk;
    return record_decode((uint8_t *)reader->current->io.data + (position - reader->current->start),
                         reader->store->info.block_bytes, reader->nonce, position, &reader->record);
}

void reader_aim(struct reader *reader, const struct member *member, uint64_t nonce)
{
    await(reader, reader->ahead);
    reader->member = member;
    reader->nonce = nonce;
    reader->current->end = reader->ahead->end = 0;
}

void reader_init(struct reader *reader, struct store *store)
{
    *reader = (struct reader){
        .store = store, .current = &reader->windows[0], .ahead = &reader->windows[1]};
    reader->current->io.data = must_alloc_pages(READ_BYTES_MAX);
    reader->ahead->io.data = must_alloc_pages(READ_BYTES_MAX);
}

void reader_destroy(struct reader *reader)
{
    await(reader, reader->ahead);
    free(reader->current->io.data);
    free(reader->ahead->io.data);
}
