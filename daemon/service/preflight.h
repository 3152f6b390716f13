/*
 * Looks for what a start with this config would meet, for `nbdcached --check`. It creates, writes
 * and locks nothing, so it is safe beside a running daemon. It connects to no NBD server, because
 * some servers end when their first client leaves.
 */
#pragma once

#include "config/config.h"

/* Logs a warning for each problem, and gives their number. */
unsigned preflight_warn(const struct config *config, bool force_format);
