#include "disk/evidence/witness.h"

#include <stdlib.h>
#include <xxhash.h>

#include "common/memory.h"

#define SPREAD_WITNESSES 16U

/* Partition tables and superblocks are here, and a mount rewrites them. */
static const struct byte_range head[] = {
    {0, 4 * KIB}, {4 * KIB, 28 * KIB}, {32 * KIB, 32 * KIB}, {64 * KIB, 64 * KIB}, {MIB, 4 * KIB}};

_Static_assert(ARRAY_LENGTH(head) + SPREAD_WITNESSES == FIXED_WITNESSES, "each has a place");
_Static_assert(WITNESSES < 32, "a set of them is a 32-bit mask");

struct byte_range witness_range(const struct witnesses *witnesses, unsigned index)
{
    uint64_t size_bytes = witnesses->size_bytes;
    struct byte_range range = {0, PAGE_BYTES};
    if (index < ARRAY_LENGTH(head))
        range = head[index];
    else if (index < FIXED_WITNESSES)
        range.offset = round_down(
            (size_bytes - 1) / SPREAD_WITNESSES * (index - ARRAY_LENGTH(head) + 1), PAGE_BYTES);
    else
        range.offset = witnesses->movable_pages[index - FIXED_WITNESSES] * PAGE_BYTES;
    range.length = range.offset < size_bytes ? min_u64(range.length, size_bytes - range.offset) : 0;
    return range;
}

uint32_t witness_hash(const void *data, size_t length)
{
    return (uint32_t)(XXH3_64bits(data, length) >> (64 - 8 * WITNESS_HASH_BYTES)) ?: 1;
}

uint32_t witnesses_known(const struct witnesses *witnesses)
{
    uint32_t set = 0;
    for (unsigned i = 0; i < WITNESSES; i++)
        set |= (uint32_t)(witnesses->hashes[i] != 0) << i;
    return set;
}

uint32_t witnesses_within(const struct witnesses *witnesses, uint64_t offset, uint64_t length)
{
    uint32_t set = 0;
    for (unsigned i = 0; i < WITNESSES; i++) {
        struct byte_range range = witness_range(witnesses, i);
        if (range.length && range.offset < offset + length && offset < range.offset + range.length)
            set |= 1U << i;
    }
    return set;
}

void witnesses_forget(struct witnesses *witnesses, uint32_t set)
{
    for (unsigned i = 0; i < WITNESSES; i++)
        if (set & (1U << i))
            witnesses->hashes[i] = 0;
}

uint32_t witnesses_spread(struct witnesses *witnesses, uint64_t size_bytes)
{
    const struct witnesses before = *witnesses;
    uint32_t moved = 0;
    witnesses->size_bytes = size_bytes;
    for (unsigned i = 0; i < WITNESSES; i++) {
        struct byte_range old = witness_range(&before, i), new = witness_range(witnesses, i);
        moved |= (uint32_t)(old.offset != new.offset || old.length != new.length) << i;
    }
    return moved;
}

static void witness_was_read(struct io *io)
{
    struct witness_reading *reading = io->owner;
    if (io->result == 0)
        reading->found.hashes[io - reading->ios] = witness_hash(io->data, io->length);
    free(io->data);
    io->data = NULL;
    if (--reading->in_flight == 0)
        reading->done(reading);
}

bool witnesses_read(struct witness_reading *reading, struct device *device,
                    const struct witnesses *witnesses, uint32_t set, unsigned io_flags)
{
    INVARIANT(reading->in_flight == 0);
    reading->set = set & witnesses_within(witnesses, 0, witnesses->size_bytes);
    reading->expected = reading->found = *witnesses;
    witnesses_forget(&reading->found, ALL_WITNESSES);
    for (unsigned i = 0; i < WITNESSES; i++) {
        if (!(reading->set & (1U << i)))
            continue;
        struct byte_range range = witness_range(witnesses, i);
        reading->ios[i] = (struct io){.type = IO_READ,
                                      .flags = io_flags,
                                      .offset = range.offset,
                                      .length = (uint32_t)range.length,
                                      .data = must_alloc_pages(round_up(range.length, PAGE_BYTES)),
                                      .done = witness_was_read,
                                      .owner = reading};
        reading->in_flight++;
        device_submit(device, &reading->ios[i]);
    }
    return reading->set != 0;
}

enum testimony witnesses_testify(const struct witness_reading *reading)
{
    uint32_t compared = reading->set & witnesses_known(&reading->expected);
    enum testimony testimony = compared ? TESTIMONY_SAME : TESTIMONY_NONE;
    for (unsigned i = 0; i < WITNESSES; i++) {
        if (!(compared & (1U << i)) || reading->found.hashes[i] == reading->expected.hashes[i])
            continue;
        if (reading->found.hashes[i])
            return TESTIMONY_DIFFERENT;
        testimony = TESTIMONY_UNREADABLE;
    }
    return testimony;
}
