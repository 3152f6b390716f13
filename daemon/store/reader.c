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
    uint64_t journal_bytes = reader->member->geometry.journal_bytes;
    INVARIANT(!window->in_flight && most_bytes <= READ_BYTES_MAX);
    window->start = window->end = round_down(position, PAGE_BYTES);
    window->in_flight = true;
    window->io = (struct io){
        .type = IO_READ,
        .offset =
            geometry_journal_offset(&reader->member->geometry) + window->start % journal_bytes,
        .length = (uint32_t)min_u64(most_bytes, journal_bytes - window->start % journal_bytes),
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

static uint32_t read_copy(struct reader *reader, uint64_t position)
{
    reader->read_failed = !holds(reader->current, position) && !move_to(reader, position);
    if (reader->read_failed)
        return 0;
    reader->record.disk = &reader->disk;
    return record_decode((uint8_t *)reader->current->io.data + (position - reader->current->start),
                         reader->store->info.block_bytes, reader->nonce, position, &reader->record);
}

static void use_copy(struct reader *reader, const struct member *member)
{
    if (member == reader->member)
        return;
    await(reader, reader->ahead);
    reader->member = member;
    reader->current->end = reader->ahead->end = 0;
}

/* Copies can differ only in what they lack, since a record is sealed to its log and position. */
uint32_t reader_read(struct reader *reader, uint64_t position)
{
    const struct member *first = reader->member;
    INVARIANT(reader->copy_count > 0);
    uint32_t length = read_copy(reader, position);
    if (length || reader->copy_count == 1)
        return length;
    bool first_failed = reader->read_failed;
    use_copy(reader, reader->copies[first == reader->copies[0]]);
    length = read_copy(reader, position);
    reader->read_failed &= first_failed;
    if (length && position < reader->first_repair) {
        reader->first_repair = position;
        reader->repaired = first;
    }
    return length;
}

static uint64_t find_in_copy(struct reader *reader, uint64_t position, uint64_t limit)
{
    while (position < limit && !read_copy(reader, position)) {
        uint32_t step = reader->read_failed ? PAGE_BYTES - position % PAGE_BYTES : RECORD_UNIT;
        position += step;
        reader_note_progress(reader, step);
    }
    return min_u64(position, limit);
}

/* In steps, or each gap would cost a search to the limit in a copy that is wholly destroyed. */
uint64_t reader_find(struct reader *reader, uint64_t position, uint64_t limit)
{
    for (uint64_t step = READ_BYTES_MIN; position < limit; position += step, step *= 2) {
        uint64_t end = min_u64(position + step, limit), found = end;
        for (unsigned i = 0; i < reader->copy_count; i++) {
            use_copy(reader, reader->copies[i]);
            found = find_in_copy(reader, position, found);
        }
        if (found < end)
            return found;
    }
    return limit;
}

void reader_note_progress(struct reader *reader, uint32_t length)
{
    const struct store_params *params = &reader->store->params;
    reader->done_bytes += length;
    if (reader->total_bytes)
        reader->total_bytes = max_u64(reader->total_bytes, reader->done_bytes);
    bool has_news = reader->total_bytes && !reader->has_told_total && reader->done_bytes > MIB;
    reader->has_told_total |= has_news;
    if (params->recovering && (has_news || reader->done_bytes % MIB < length))
        params->recovering(params->recovering_context, reader->done_bytes, reader->total_bytes);
}

uint64_t reader_limit(const struct reader *reader)
{
    uint64_t journal_bytes = UINT64_MAX;
    for (unsigned i = 0; i < reader->copy_count; i++)
        journal_bytes = min_u64(journal_bytes, reader->copies[i]->geometry.journal_bytes);
    return reader->store->root.super.log.start + journal_bytes;
}

void reader_aim(struct reader *reader, uint64_t nonce)
{
    reader->nonce = nonce;
}

void reader_init(struct reader *reader, struct store *store)
{
    *reader = (struct reader){
        .store = store, .current = &reader->windows[0], .ahead = &reader->windows[1]};
    reader->first_repair = UINT64_MAX;
    for (unsigned i = 0; i < MEMBERS && reader->copy_count < MIRRORS_MAX; i++) {
        const struct member *member = &store->info.members[i];
        if ((store->root.super.mirrors & MEMBER_BIT(i)) && member->device &&
            member->geometry.journal_bytes)
            reader->copies[reader->copy_count++] = member;
    }
    reader->member = reader->copies[0];
    reader->current->io.data = must_alloc_pages(READ_BYTES_MAX);
    reader->ahead->io.data = must_alloc_pages(READ_BYTES_MAX);
}

void reader_destroy(struct reader *reader)
{
    await(reader, reader->ahead);
    free(reader->current->io.data);
    free(reader->ahead->io.data);
}
