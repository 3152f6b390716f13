/*
 * Looks for data on a device before it is formatted. Without force, a device counts as blank only
 * if it could be read and held nothing but zeroes.
 */
#pragma once

#include "device/file.h"

/* Reads so many bytes at each end, in whole MiB: 0 for only zeroes, 1 for data, or a negative
 * errno. */
int scan_for_data(const struct file *file, uint64_t end_bytes);
