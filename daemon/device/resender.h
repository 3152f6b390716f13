/*
 * Keeps a copy of each write and zero until a flush has covered it, for a disk that can lose them.
 * After a failed flush, or any request that fails with -ECONNRESET, it sends them all again before
 * anything but IO_WITNESS reads. So a flush that succeeds covers every change that was answered,
 * and one that fails has IO_NOTHING_LOST.
 *
 * It flushes by itself when half of its room is used, and a few seconds after a change. It knows
 * only the loop, so the crash sweep can run it.
 */
#pragma once

#include "device/device.h"

/* Takes the disk over. The disk must bear being closed with the resender's requests in flight. */
struct device *resender_new(struct device *disk, size_t bound_bytes);
struct device *resender_disk(const struct device *resender);
