/*
 * Decides when a drain is over. The cleaner does the work. A drain always ends: after a few failed
 * batches it names the error, rather than wait for ever. A detach cancels it, unless it is syncing.
 */
#pragma once

#include "engine/core/client.h"

struct drain *drain_new(struct client *client);
void drain_free(struct drain *drain);
void drain_begin(struct client *client, client_callback *done, void *context);
/* Call it between the cleaner's batches. */
void drain_advance(struct client *client);
/* Its caller has not been called back yet. */
bool drain_is_pending(const struct client *client);
