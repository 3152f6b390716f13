/*
 * A mirrored write needs free slots on two devices. The eviction policies know no devices, and a
 * small device may be full of blocks that they would keep until all others are gone. So when they
 * leave room on one device only, clean blocks of another go in the order of their places.
 */
#pragma once

#include "engine/core/client.h"

/* Two devices each have so many free slots. */
bool pair_room_exists(const struct engine *engine, uint64_t count);
/* It evicts only from this client and from those over their quotas. False if that was not enough.
 */
bool pair_room_make(struct client *client, uint64_t count);
