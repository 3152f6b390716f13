/*
 * Builds a client from its parts, and takes it through the states that core/client.h draws. One
 * task for each client moves its state and its background work on.
 */
#pragma once

#include "engine/core/client.h"

struct client *client_new(struct engine *engine, uint16_t id, const struct disk_record *record);
void client_free(struct client *client);
/* core/wakeups.h says what these two mean. */
void life_wake(struct client *client);
void life_wake_later(struct client *client);
