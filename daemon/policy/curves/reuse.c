#include "policy/curves/reuse.h"

#include <Judy.h>
#include <stdlib.h>

#include "common/memory.h"
#include "common/random.h"

#define FIRST_ROOM 256U

void reuse_init(struct reuse *reuse, size_t most_entries)
{
    *reuse = (struct reuse){.most_entries = most_entries, .threshold = UINT64_MAX, .rate = 1};
}

void reuse_destroy(struct reuse *reuse)
{
    JudyLFreeArray(&reuse->places, PJE0);
    free(reuse->entries);
    free(reuse->live_counts);
}

static bool is_followed(const struct reuse *reuse, uint64_t block)
{
    return hash_u64(block + 1) <= reuse->threshold;
}

static void count_live(struct reuse *reuse, size_t index, uint32_t step)
{
    for (size_t node = index + 1; node <= reuse->room; node += node & -node)
        reuse->live_counts[node] += step;
}

static size_t live_up_to(const struct reuse *reuse, size_t index)
{
    size_t sum = 0;
    for (size_t node = index + 1; node > 0; node -= node & -node)
        sum += reuse->live_counts[node];
    return sum;
}

/* Holds the entry's index plus one. */
static Word_t *place_of(struct reuse *reuse, uint64_t block)
{
    void **place = JudyLIns(&reuse->places, block, PJE0);
    if (place == PPJERR)
        out_of_memory();
    return (Word_t *)place;
}

/* At the bound, this either gives the number of old entries to drop or thins the sample. */
static size_t shed(struct reuse *reuse)
{
    if (reuse->most_entries == 0 || reuse->live < reuse->most_entries)
        return 0;
    size_t kept = reuse->most_entries / 8 * 7;
    if (reuse->horizon && (double)kept / reuse->rate >= (double)reuse->horizon)
        return reuse->live - kept;
    reuse->threshold = reuse->threshold / 8 * 7;
    reuse->rate = (double)reuse->threshold / (double)UINT64_MAX;
    return 0;
}

static void compact(struct reuse *reuse)
{
    size_t too_old = shed(reuse), kept = 0;
    for (size_t i = 0, seen = 0; i < reuse->count; i++) {
        struct reuse_entry entry = reuse->entries[i];
        if (!entry.is_live)
            continue;
        if (seen++ < too_old || !is_followed(reuse, entry.block)) {
            JudyLDel(&reuse->places, entry.block, PJE0);
            continue;
        }
        reuse->entries[kept++] = entry;
        *place_of(reuse, entry.block) = kept;
    }
    reuse->count = reuse->live = kept;
    reuse->room = max_u64(2 * kept, FIRST_ROOM);
    reuse->entries = must_realloc(reuse->entries, reuse->room, sizeof(*reuse->entries));
    reuse->live_counts = must_realloc(reuse->live_counts, reuse->room + 1, sizeof(uint32_t));
    for (size_t node = 1; node <= reuse->room; node++)
        reuse->live_counts[node] =
            (uint32_t)(min_u64(node, kept) - min_u64(node - (node & -node), kept));
}

void reuse_copy(struct reuse *copy, const struct reuse *reuse)
{
    *copy = *reuse;
    copy->entries = must_calloc(reuse->count, sizeof(*copy->entries));
    for (size_t i = 0; i < reuse->count; i++)
        copy->entries[i] = reuse->entries[i];
    copy->live_counts = NULL;
    copy->places = NULL;
    compact(copy);
}

bool reuse_touch(struct reuse *reuse, uint64_t block, bool is_write, struct access *access)
{
    if (!is_followed(reuse, block))
        return false;
    if (reuse->count == reuse->room || (reuse->most_entries && reuse->live >= reuse->most_entries))
        compact(reuse);
    if (!is_followed(reuse, block))
        return false;

    Word_t *place = place_of(reuse, block);
    struct reuse_entry *entry = &reuse->entries[reuse->count];
    *entry = (struct reuse_entry){.block = block, .is_live = true};
    *access = (struct access){is_write ? ACCESS_CW : ACCESS_CR, 0, 1 / reuse->rate, entry};
    if (*place) {
        size_t index = *place - 1;
        *entry = reuse->entries[index];
        access->kind = (is_write ? ACCESS_WAR : ACCESS_RAR) + entry->was_write;
        access->distance =
            (uint64_t)((double)(reuse->live - live_up_to(reuse, index)) / reuse->rate);
        reuse->entries[index].is_live = false;
        count_live(reuse, index, UINT32_MAX);
        reuse->live--;
    }
    entry->was_write = is_write;
    count_live(reuse, reuse->count, 1);
    reuse->live++;
    *place = ++reuse->count;
    return true;
}
