/*
 * A peer is a plugin's socket to the daemon, and stands for one NBD connection. When it is admitted
 * it gets a ring of its own, which the loop polls after each doorbell. The ring stays mapped until
 * the engine has answered the last request in it, even if the plugin has hung up.
 */
#pragma once

#include "frontend/connections.h"

/* Takes a non-blocking socket over, and adds it to the set as a new connection. */
void peer_adopt(struct connections *set, int fd, bool is_of_orphan);
/* While they are suspended, requests wait in their rings. */
void peers_set_suspended(struct connections *set, bool is_suspended);
/* None has a request in the engine. */
bool peers_are_quiet(const struct connections *set);
