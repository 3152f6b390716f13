/*
 * Notices two guests on one disk. The writer is the first process that changes the disk, for as
 * long as any of its connections is open. A change from another process is refused with
 * single_writer, and is a conflict without it.
 */
#pragma once

#include "frontend/peer.h"

/* For a write, zero or trim: 0, EPERM, or EAGAIN after it has scheduled the peer's retry. */
int writers_check_change(struct peer *peer);
/* Call it after a peer has left the list. */
void writers_note_departure(struct rings *rings);
