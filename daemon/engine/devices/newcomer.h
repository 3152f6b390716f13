/*
 * Finds a place for a new cache device. In a cache at its limits that is the place of a missing
 * one, whose dirty blocks move to the new device as lost ones, so that reading them still fails.
 */
#pragma once

#include "engine/core/cache.h"

/* Makes it a member. -ENOSPC if it has no place; -EBUSY while a request holds a block to move. */
int newcomer_admit(struct engine *engine, const struct newcomer *newcomer);
