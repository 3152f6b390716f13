/*
 * The line of writes that wait for room to be dirty in. A writer waits only for a commit or for its
 * own cleaner, and not for long. After that it goes around the cache, so a disk that hangs stalls
 * no other client. Writers are served in their order of arrival.
 */
#pragma once

#include "engine/op/op.h"

enum space_verdict {
    SPACE_TAKEN,
    SPACE_WAITING, /* `retry` will be called */
    SPACE_NONE,
};

struct space_line *space_line_new(struct client *client);
void space_line_free(struct space_line *line);
/* Reserves slots for the whole piece, within the dirty limits of the client and the cache. */
enum space_verdict space_take_dirty(struct op *op, op_step *retry);
/* Lets the writers that wait or pause look again. */
void space_line_wake(struct client *client);
bool space_line_has_waiters(const struct client *client);
void space_line_note_batch_ended(struct client *client);
