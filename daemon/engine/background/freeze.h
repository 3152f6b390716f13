/* Moves a freeze through the stages that core/barrier.h draws, and ends one that cannot go on. */
#pragma once

#include "engine/core/client.h"

struct freezer *freezer_new(struct client *client);
void freezer_free(struct freezer *freezer);
void freeze_wake(struct client *client);
/* Tries a held write again from time to time, and fails the freeze if it has waited too long. */
void freeze_watch_held(struct client *client, const struct waiter *waiter);
