/* Turns the times that were measured on a backing disk into those of a seek and of a KiB. */
#pragma once

#include "common/plan/plan.h"

struct disk_speed {
    double seek_ns, kib_ns; /* the seek is that of a read */
};

struct disk_speed disk_speed_of(const struct disk_fit *fit);
