/*
 * Copies blocks that leave an exclusive RAM level to the SSD. It uses a cache hint for that, which
 * takes the same locks as any read.
 */
#pragma once

#include "engine/core/client.h"

struct demoter *demoter_new(struct client *client);
void demoter_free(struct demoter *demoter);
void demoter_advance(struct demoter *demoter);
bool demoter_is_busy(const struct demoter *demoter);
