/* The call that lets go of a disk now. It checks for obstacles, and export/hold.c does the work. */
#pragma once

#include "control/server.h"
#include "service/export/exports.h"

/* The daemon learns that a connection has ended a moment after the guest does. */
#define DEPARTURE_PATIENCE_NS (500 * NS_PER_MS)

/*
 * An nbdkit that the daemon did not start finds a new daemon only at its next try. Until it has had
 * the time for that, nothing shows that the disk has no guest.
 */
bool release_awaits_old_guests(const struct export *export);
/* NULL, or why the disk cannot be let go now. */
const char *release_obstacle(const struct export *export, bool force);
void release_advance_call(struct exports *exports, struct call *call);
