/*
 * Waits for devices and disks that come late, and decides when the daemon is ready. It is ready
 * when every export has settled, or after two seconds. If in the end no disk can be served, it
 * stops the daemon.
 */
#pragma once

#include "common/util.h"

struct service;

struct start {
    bool has_started; /* no export is waited for any more */
    bool has_given_up;
};

/* Turns the loop until the cache devices are there, the wait is over, or a stop is asked for. */
void start_await_devices(struct service *service, bool force_format);
/* Gives the time at which it wants to be called again, or 0. */
uint64_t start_advance(struct service *service, uint64_t now_ns);
