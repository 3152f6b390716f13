/*
 * A disk that holds no data, and adds up how long a real one would have been busy. It answers at
 * once unless it has channels. The costs are fitted to table 11 of Tai's dissertation.
 */
#pragma once

#include "device/device.h"
#include "device/sim_loop.h"

enum model_kind {
    MODEL_CACHE_SSD,
    MODEL_BACKING_HDD,
    MODEL_BACKING_SSD
};

struct model_disk {
    struct device device;
    enum model_kind kind;
    bool times_flushes, has_unflushed;
    double speed;
    struct sim_channels channels;
    uint64_t head;  /* where the last request ended */
    double busy_us; /* with reads and writes */
    double flush_us;
    uint64_t requests, in_flight;
};

void model_disk_init(struct model_disk *disk, struct loop *loop, uint64_t size_bytes,
                     enum model_kind kind, bool takes_time);
