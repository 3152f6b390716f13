#include "policy/curves/heat.h"

#include <Judy.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"

static void remember_place(struct heat *heat, size_t index)
{
    void **place = JudyLIns(&heat->places, heat->bins[index].number, PJE0);
    if (place == PPJERR)
        out_of_memory();
    *(Word_t *)place = index;
}

static struct bin *find_bin(struct heat *heat, uint64_t number, size_t most_bins)
{
    const Word_t *place = (const Word_t *)JudyLGet(heat->places, number, PJE0);
    if (place)
        return &heat->bins[*place];
    if (heat->count >= most_bins)
        return NULL;
    if (!heat->bins || heat->count == heat->room) {
        heat->room = max_u64(2 * heat->room, 64);
        heat->bins = must_realloc(heat->bins, heat->room, sizeof(*heat->bins));
    }
    heat->bins[heat->count] = (struct bin){.number = number};
    remember_place(heat, heat->count);
    return &heat->bins[heat->count++];
}

void heat_observe(struct heat *heat, const struct sample *sample, size_t most_bins)
{
    uint64_t end = sample->offset + sample->length;
    for (uint64_t at = sample->offset, next; at < end; at = next) {
        next = min_u64(end, round_up(at + 1, BIN_BYTES));
        struct bin *bin = find_bin(heat, at / BIN_BYTES, most_bins);
        if (bin) {
            bin->open_requests++;
            bin->open_bytes += next - at;
        }
    }
}

static int compare_worth(const void *left, const void *right)
{
    const struct bin *a = left, *b = right;
    if ((a->zone == ZONE_NONE) != (b->zone == ZONE_NONE))
        return a->zone == ZONE_NONE ? 1 : -1;
    return (a->frequency < b->frequency) - (a->frequency > b->frequency);
}

void heat_end_epoch(struct heat *heat, double aging, size_t kept_bins)
{
    for (struct bin *bin = heat->bins; bin < heat->bins + heat->count; bin++) {
        memmove(bin->requests + 1, bin->requests, sizeof(bin->requests) - sizeof(bin->requests[0]));
        bin->requests[0] = bin->open_requests;
        bin->bytes = bin->open_bytes;
        bin->frequency = bin->frequency * aging + bin->open_requests;
        bin->open_requests = 0;
        bin->open_bytes = 0;
    }
    if (heat->count <= kept_bins)
        return;
    qsort(heat->bins, heat->count, sizeof(*heat->bins), compare_worth);
    heat->count = kept_bins;
    JudyLFreeArray(&heat->places, PJE0);
    for (size_t i = 0; i < heat->count; i++)
        remember_place(heat, i);
}

void heat_clear(struct heat *heat)
{
    JudyLFreeArray(&heat->places, PJE0);
    free(heat->bins);
    *heat = (struct heat){0};
}

double bin_temperature(const struct bin *bin)
{
    double temperature = 0;
    for (unsigned age = 1; age <= HEAT_EPOCHS; age++) {
        double cooling = age <= HEAT_EPOCHS / 2 ? (double)(HEAT_EPOCHS + 1 - age) / HEAT_EPOCHS
                                                : ldexp(1, 3 - (int)age);
        temperature += bin->requests[age - 1] * cooling;
    }
    return temperature;
}
