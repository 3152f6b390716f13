/*
 * A disk that holds no data, and adds up how long a real one would have been busy. It answers at
 * once unless it has channels. The costs are fitted to table 11 of Tai's dissertation.
 */
#pragma once

#include "device/device.h"
#include "device/sim_loop.h"

struct model_disk {
    struct device device;
    bool is_ssd;
    double speed;
    struct sim_channels channels;
    uint64_t head; /* where the last request ended */
    double busy_us;
    uint64_t requests;
};

void model_disk_init(struct model_disk *disk, struct loop *loop, uint64_t size_bytes, bool is_ssd,
                     bool takes_time);
