/*
 * The cost of a way of caching is what its guest waits for the backing disk, all that this disk
 * does, and the bytes to the SSD. The first two are counted in seeks and KiB. These hold for any
 * disk, and become a time only when multiplied by a disk's measured speed.
 */
#pragma once

#include "common/plan/disk_speed.h"

struct disk_work {
    double seeks; /* as many as a read's */
    double kib;
};

struct cost {
    struct disk_work waited, disk;
    double ssd_bytes;
};

static inline void work_add(struct disk_work *sum, struct disk_work work, double factor)
{
    sum->seeks += work.seeks * factor;
    sum->kib += work.kib * factor;
}

static inline double work_ns(struct disk_work work, struct disk_speed speed)
{
    return work.seeks * speed.seek_ns + work.kib * speed.kib_ns;
}

/* Work that the guest waits for. */
static inline struct cost cost_awaited(struct disk_work work)
{
    return (struct cost){.waited = work, .disk = work};
}

static inline void cost_add(struct cost *sum, struct cost cost, double factor)
{
    work_add(&sum->waited, cost.waited, factor);
    work_add(&sum->disk, cost.disk, factor);
    sum->ssd_bytes += cost.ssd_bytes * factor;
}

static inline void cost_fade(struct cost *cost, double factor)
{
    cost_add(cost, *cost, factor - 1);
}
