/*
 * A peer is a plugin's socket to the daemon, and stands for one NBD connection. When it is admitted
 * it gets a ring of its own, which the loop polls after each doorbell. The ring stays mapped until
 * the engine has answered the last request in it, even if the plugin has hung up.
 */
#pragma once

#include "frontend/connections.h"

/* Takes a non-blocking socket over, and adds it to the set as a new connection. */
void peer_adopt(struct connections *set, int fd);
