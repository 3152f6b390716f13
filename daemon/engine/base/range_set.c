#include "engine/base/range_set.h"

#include <stdlib.h>
#include <string.h>

#include "common/memory.h"

#define SPANS_MAX 4096U

static size_t first_ending_from(const struct range_set *set, uint64_t offset)
{
    size_t low = 0, high = set->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (set->spans[middle].end < offset)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* Puts `count` spans in the place of those from `first` up to `end`. */
static void replace(struct range_set *set, size_t first, size_t end, const struct span *spans,
                    size_t count)
{
    size_t total = set->count - (end - first) + count;
    if (total > set->room) {
        set->room = 2 * total;
        set->spans = must_realloc(set->spans, set->room, sizeof(*spans));
    }
    memmove(set->spans + first + count, set->spans + end, (set->count - end) * sizeof(*spans));
    memcpy(set->spans + first, spans, count * sizeof(*spans));
    set->count = total;
}

void range_set_add(struct range_set *set, uint64_t start, uint64_t end)
{
    size_t first = first_ending_from(set, start), last = first;
    while (last < set->count && set->spans[last].start <= end)
        last++;
    if (last == first && set->count >= SPANS_MAX) {
        first = min_u64(first, set->count - 1);
        last = first + 1;
    }
    if (last > first) {
        start = min_u64(start, set->spans[first].start);
        end = max_u64(end, set->spans[last - 1].end);
    }
    replace(set, first, last, &(struct span){start, end}, 1);
}

void range_set_remove(struct range_set *set, uint64_t start, uint64_t end)
{
    size_t first = first_ending_from(set, start + 1), last = first, count = 0;
    struct span rest[2];
    while (last < set->count && set->spans[last].start < end)
        last++;
    if (last == first || start == end)
        return;
    if (set->spans[first].start < start)
        rest[count++] = (struct span){set->spans[first].start, start};
    if (set->spans[last - 1].end > end)
        rest[count++] = (struct span){end, set->spans[last - 1].end};
    if (count <= last - first || set->count < (size_t)2 * SPANS_MAX)
        replace(set, first, last, rest, count);
}

void range_set_move(struct range_set *to, struct range_set *from)
{
    if (to->count == 0) {
        struct range_set empty = *to;
        *to = *from;
        *from = empty;
    }
    for (size_t i = 0; i < from->count; i++)
        range_set_add(to, from->spans[i].start, from->spans[i].end);
    from->count = 0;
}

bool range_set_has(const struct range_set *set, uint64_t offset)
{
    size_t index = first_ending_from(set, offset + 1);
    return index < set->count && set->spans[index].start <= offset;
}

uint64_t range_set_bytes(const struct range_set *set)
{
    uint64_t bytes = 0;
    for (size_t i = 0; i < set->count; i++)
        bytes += set->spans[i].end - set->spans[i].start;
    return bytes;
}

void range_set_clear(struct range_set *set)
{
    free(set->spans);
    *set = (struct range_set){0};
}
