/*
 * After a reload, changes the cache devices until they match the config, one change at a time. New
 * devices are added first, unless the cache has no place for another. Then devices grow, shrink and
 * leave, in that order. One that cannot take its new size in place is removed and then added again.
 * The first failure ends the changes until the next reload.
 */
#pragma once

#include "service/device_size.h"
#include "service/epochs.h"

struct device_changes {
    struct runtime *runtime;
    struct epochs *epochs;
    bool are_due, is_busy;
    bool only_in_place;     /* after a start, no device is added or removed */
    unsigned renewals_left; /* so that a device that fails again at once cannot prolong a reload */
    struct error error;     /* empty unless one failed */
    struct device *device, *newcomer;

    struct workers *thread;
    struct job job;
    struct engine_status cache;
    struct device_config wanted;
    struct prepared_device prepared;
    int result;
    struct size_change size_change;
};

void devices_init(struct device_changes *changes, struct runtime *runtime, struct epochs *epochs);
void devices_follow_config(struct device_changes *changes);
void devices_follow_sizes(struct device_changes *changes);
void devices_advance(struct device_changes *changes);
