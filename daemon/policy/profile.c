#include "policy/profile.h"

#include <stdlib.h>
#include <string.h>

#include "common/memory.h"

/* A hard disk's random read (Tai's table 11), until this one has been measured. */
#define ASSUMED_DISK_LATENCY_NS 7671e3
/* A single reuse is remembered until it has faded to this. */
#define LEAST_WEIGHT 0.2

struct profile *profile_new(uint64_t serial)
{
    struct profile *profile = must_calloc(1, sizeof(*profile));
    profile->serial = serial;
    profile->disk_latency_ns = ASSUMED_DISK_LATENCY_NS;
    reuse_init(&profile->reuse, PROFILE_ENTRIES);
    return profile;
}

void profile_free(struct profile *profile)
{
    if (!profile)
        return;
    reuse_destroy(&profile->reuse);
    heat_clear(&profile->heat);
    free(profile);
}

/* This waits for the first request, so that an idle client is judged by its last work. */
static void begin_epoch(struct profile *profile, const struct policy_settings *settings)
{
    reuses_fade(&profile->reuses, settings->history, LEAST_WEIGHT / profile->reuse.rate);
    memset(profile->classes, 0, sizeof(profile->classes));
    profile->accesses = profile->reused_blocks = profile->lru_hits = profile->fifo_hits = 0;
    for (size_t i = 0; i < profile->reuse.count; i++)
        profile->reuse.entries[i].uses = 0;
    profile->epoch_is_over = false;
}

/* A FIFO cache holds a block until `quota` others have entered after it. */
static void compare_evictions(struct profile *profile, const struct access *access)
{
    bool is_reuse = access->kind != ACCESS_CR && access->kind != ACCESS_CW;
    if (is_reuse && access->distance < profile->quota)
        profile->lru_hits += access->weight;
    if (is_reuse && (uint64_t)profile->fifo_inserts - access->entry->mark < profile->quota) {
        profile->fifo_hits += access->weight;
    } else {
        profile->fifo_inserts += access->weight;
        access->entry->mark = (uint64_t)profile->fifo_inserts;
    }
}

void profile_observe(struct profile *profile, const struct policy_settings *settings,
                     const struct sample *sample, uint32_t block_bytes)
{
    uint64_t first = sample->offset / block_bytes;
    uint64_t end = div_round_up(sample->offset + sample->length, block_bytes);
    if (profile->epoch_is_over)
        begin_epoch(profile, settings);
    profile->accesses += (double)(end - first);
    profile->reuses.touched[sample->is_write] += (double)(end - first);
    struct sizing_curve *sizing =
        sample->is_write ? &profile->overwrite_curve : &profile->sizing_curve;
    sizing->reads += (double)(end - first);
    for (uint64_t block = first; block < end; block++) {
        struct access access;
        if (!reuse_touch(&profile->reuse, block, sample->is_write, &access))
            continue;
        sizing_curve_add(sizing, &access);
        /* With no history, an epoch is a trace of its own, and each block starts cold in it. */
        if (settings->history == 0 && access.entry->uses == 0)
            access.kind = sample->is_write ? ACCESS_CW : ACCESS_CR;
        reuses_add(&profile->reuses, &access);
        profile->classes[access.kind] += access.weight;
        if (access.entry->uses < UINT8_MAX &&
            access.entry->uses++ == (unsigned)settings->reuse_count)
            profile->reused_blocks += access.weight;
        compare_evictions(profile, &access);
    }
}

void profile_end_epoch(struct profile *profile, const struct client_counters *counters)
{
    uint64_t reads = counters->backing_reads - profile->counters.backing_reads;
    uint64_t read_ns = counters->backing_read_ns - profile->counters.backing_read_ns;
    if (reads && read_ns)
        profile->disk_latency_ns = (double)read_ns / (double)reads;
    profile->counters = *counters;
    profile->idle_epochs = profile->epoch_is_over ? profile->idle_epochs + 1 : 0;
    profile->epoch_is_over = true;
}
