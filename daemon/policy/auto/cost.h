/*
 * The cost of a way of caching is counted in seeks, KiB to or from the backing disk, and bytes to
 * the SSD. These hold for any disk, and become a time only when multiplied by a disk's measured
 * speed.
 */
#pragma once

#include "common/plan/plan.h"

struct cost {
    double seeks; /* as many as a read's */
    double kib;   /* to and from the backing disk */
    double ssd_bytes;
};

/* What one seek and one KiB take on a client's disk. */
struct disk_speed {
    double seek_ns, kib_ns;
};

static inline void cost_add(struct cost *sum, struct cost cost, double factor)
{
    sum->seeks += cost.seeks * factor;
    sum->kib += cost.kib * factor;
    sum->ssd_bytes += cost.ssd_bytes * factor;
}

static inline void cost_fade(struct cost *cost, double factor)
{
    cost_add(cost, *cost, factor - 1);
}

static inline double cost_disk_ns(struct cost cost, struct disk_speed speed)
{
    return cost.seeks * speed.seek_ns + cost.kib * speed.kib_ns;
}

struct disk_speed disk_speed_of(const struct disk_fit *fit);
