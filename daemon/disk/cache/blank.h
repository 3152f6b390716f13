/* Only what was read, and was all zeroes, may be formatted without being forced. */
#pragma once

#include "device/file.h"

/* Reads so many bytes at each end, in whole MiB: 0 for only zeroes, 1 for data, or a negative
 * errno. */
int scan_for_data(const struct file *file, uint64_t end_bytes);
