/*
 * Writes a client's dirty blocks back, in passes by address and a batch at a time:
 *
 *   IDLE --begin_batch--> WRITING --finish_batch--> FINISHING --end_batch--> IDLE
 *
 * While it is WRITING, a few runs copy blocks to the disk. While it is FINISHING, it flushes the
 * disk, journals that the blocks are clean, and waits for the commit of those records.
 *
 * 1. A block becomes clean only after a flush that followed its write, with no failed one between.
 * 2. The slots of a batch stay pinned to its end, so one that is still mapped still holds what was
 *    written back.
 * 3. A slot may be evicted only after the commit, because recovery would look for it until then.
 */
#pragma once

#include "engine/op/op.h"

#define CLEANER_RUNS 4U

struct cleaner *cleaner_new(struct client *client);
void cleaner_free(struct cleaner *cleaner);
void cleaner_attach(struct client *client);
void cleaner_detach(struct client *client);

/* core/wakeups.h says what these three mean. */
void cleaner_wake(struct client *client);
void cleaner_press(struct client *client);
void cleaner_hurry(struct client *client);
/* All that is dirty is due now, whatever its age. */
void cleaner_make_all_due(struct client *client);
/* The same, and it takes a whole new pass, which also tries the lost blocks. */
void cleaner_note_health_changed(struct client *client);
/* Call it when the first block becomes dirty. */
void cleaner_restart_clock(struct client *client);
/* It tries again at once, as if the disk had never failed. */
void cleaner_forget_failures(struct client *client);

/* True if a batch began since the last call. */
bool cleaner_take_activity(struct client *client);
/* Hands the memory of the buffers back to the kernel, unless a batch is running. */
void cleaner_rest(struct client *client);

/* For the audit. The client must be attached. */
const struct op *cleaner_op_at(const struct client *client, unsigned index);
slot_id cleaner_slot_at(const struct client *client, unsigned index);
