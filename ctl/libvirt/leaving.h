/*
 * A running domain uses its client until it is shut down, and its next start opens the image
 * itself, perhaps after a crash of the host and before the daemon. So a client that is leaving
 * writes through, and holds the image only while it has a connection. Its own settings wait in
 * NAME.staying, in case it is attached again.
 */
#pragma once

#include "libvirt/move.h"

/* On success the client has no dirty data, and gets no more. */
int leaving_begin(struct move *move, const char *client);
/* Gives the client its own settings back. It does nothing to one that is not leaving. */
int leaving_cancel(const struct move *move, const char *client, struct error *error);
/* Deletes the settings that wait, which a new client of that name must not get. */
void leaving_forget(const struct move *move, const char *client);
/* Removes the client, if the daemon has it, and our notes of it. */
int leaving_finish(const struct move *move, const char *client, struct error *error);
