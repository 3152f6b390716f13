/*
 * Slows writers down to the pace of their cleaner before they reach a dirty limit. A write that
 * made more sectors dirty is answered after a pause, which grows as the limit comes closer. Blocks
 * count as gone once the disk has them, so the pause does not jump at the end of a batch.
 */
#pragma once

#include "engine/op/op.h"

struct throttle *throttle_new(struct client *client);
void throttle_free(struct throttle *throttle);
/* For a write that is done but not answered yet. If true, `then` is called after the pause. */
bool throttle_pauses(struct op *op, op_step *then);
bool throttle_has_paused(const struct client *client);
/* Call it when the pause may have become shorter. */
void throttle_review(struct client *client);
