/* The calls that list a client's cached ranges, and that load such a list into the cache. */
#pragma once

#include "control/server.h"
#include "service/export/exports.h"

void hotset_advance_listing(struct exports *exports, struct call *call);
void hotset_advance_warming(struct exports *exports, struct call *call);
