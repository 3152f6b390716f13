/*
 * The frontend in which nbdkit speaks NBD, and our plugin passes each request on through a ring.
 * Each listening socket has a supervisor that runs nbdkit. Plugins reach the daemon through the
 * supervisor's channel or, in an nbdkit that the user runs, through RUN_DIR/rings/NAME.sock.
 *
 * A crash and a restart in place look the same to a plugin: its sockets end, and the next daemon
 * takes it over as an orphan.
 */
#pragma once

#include "frontend/frontend.h"

/* Fails if nbdkit or the plugin is not installed. */
int nbdkit_driver_new(struct frontend_driver **made, struct error *error);
