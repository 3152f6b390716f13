/*
 * Creates and removes a volume: its folder, and the daemon's client of the same name. A client is
 * the volume's own only if its disk is the volume's image. The caller holds the folder's lock.
 */
#pragma once

#include "volumes/call.h"
#include "volumes/folder.h"

int lifetime_create(struct volume_call *call, struct folder *folder);
int lifetime_remove(struct volume_call *call, struct folder *folder);
/* Adds the volume's client if the daemon has none of that name. It fails if that is another's. */
int lifetime_ensure_client(struct volume_call *call, struct folder *folder);
/* Deletes what is left of a creation or removal that was cut short, and nothing else. */
int lifetime_tidy(struct volume_call *call, struct folder *folder);
