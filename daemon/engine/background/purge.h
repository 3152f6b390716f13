/*
 * Takes blocks away from a client, a few in each turn so that the loop never stalls. A purge
 * follows the client's own eviction queues, so the blocks of other clients cost it nothing.
 */
#pragma once

#include "engine/core/client.h"

/* A purge that is running starts over, or goes on if it takes more than the new one. */
void purge_begin(struct client *client, enum purge_kind kind);
/* Exempts a block from the PURGE_CLEAN that has just begun. */
void purge_spare(struct client *client, uint64_t block);
void purge_destroy(struct purge *purge);
/* Each does a turn's worth, and says whether there is more. The second evicts down to the limit. */
bool purge_advance(struct client *client);
bool shrink_advance(struct client *client);
