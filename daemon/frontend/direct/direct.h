/*
 * The frontend in which the daemon itself speaks NBD on a client's Unix socket. All else is left to
 * the plugin's driver: the TCP socket, and the rings for an nbdkit that the user runs.
 */
#pragma once

#include "frontend/frontend.h"

/* `nbdkit` must outlive the driver. If it is NULL, no client may have a TCP socket. */
struct frontend_driver *direct_driver_new(struct frontend_driver *nbdkit);
