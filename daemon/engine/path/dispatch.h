/*
 * Admits a client's requests in order, as ops and buffers allow, and cuts each into pieces.
 *
 *   engine_submit --> queued --dispatch_admit--> it has an op and a buffer
 *                                                   |
 *           +---------------------------------------+
 *           v
 *       next piece --> cache lock --> read.c, write.c, discard.c or extents.c --+
 *           ^                                                                   |
 *           +----- more pieces <----- unlock <----- throttle.c <----------------+
 *                                       | the last piece, or an error
 *                                       v
 *                 flush.c, for a flush or FUA --> answered --> the op is idle again
 *
 * A read, and a write through the cache, are answered before their blocks are cached.
 * Every request is answered exactly once, and never from engine_submit.
 */
#pragma once

#include "engine/op/op.h"

/* So many requests of one client are in progress at most. */
#define CLIENT_OPS 64U

struct dispatcher *dispatcher_new(struct client *client);
void dispatcher_free(struct dispatcher *dispatcher);
void dispatch_attach(struct client *client);
void dispatch_detach(struct client *client);
/* Starts the requests that can start. */
void dispatch_admit(struct client *client);
/* No request is queued or in progress. */
bool dispatch_is_idle(const struct client *client);
/* True if a request came since the last call. */
bool dispatch_take_activity(struct client *client);
/* Hands the memory of the buffers back to the kernel, unless one is in use. */
void dispatch_rest(struct client *client);
/* For the audit. The client must be attached. */
const struct op *dispatch_op_at(const struct client *client, unsigned index);
