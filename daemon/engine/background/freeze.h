/*
 * Holds a client's backing disk still, complete as of one instant, while its guest goes on.
 *
 *   THAWED, PREPARED --client_freeze--> CLEANING --nothing is dirty--> SETTLING
 *   SETTLING --no change is on its way to the disk--> FLUSHING --the disk is flushed--> STILL
 *
 * client_thaw leads back to THAWED from any stage, and so does a failure.
 *
 * 1. From CLEANING on, no change of a guest's sets out for the disk. Those that had set out were
 *    submitted before the instant and not answered by then, so the image may hold them or not.
 * 2. In CLEANING no write becomes dirty either, as the cleaner could not tell it from older data.
 * 3. From SETTLING on the cleaner rests, and writes become dirty blocks.
 * 4. A write that can go nowhere is held, with its range lock, for FREEZE_PATIENCE_NS at most.
 */
#pragma once

#include "engine/engine.h"
#include "engine/op/op.h"

enum freeze_stage {
    FREEZE_THAWED,
    FREEZE_PREPARED,
    FREEZE_CLEANING,
    FREEZE_SETTLING,
    FREEZE_FLUSHING,
    FREEZE_STILL,
};

struct freeze {
    enum freeze_stage stage;
    bool may_dirty;
    client_callback *changed;
    void *context;
    uint64_t instant_ns;
    uint64_t sync_failures;  /* the backing disk's, at the instant */
    unsigned failed_devices; /* the cache's, at the instant */

    unsigned disk_changes; /* of guests, on their way to the disk; counted in every stage */
    struct list held;      /* ops */
    struct waiter flush;
    struct task task, timer;
};

static inline bool freeze_bars_disk(const struct freeze *freeze)
{
    return freeze->stage >= FREEZE_CLEANING;
}

static inline bool freeze_rests_cleaner(const struct freeze *freeze)
{
    return freeze->stage >= FREEZE_SETTLING;
}

static inline bool freeze_wants_dirty(const struct freeze *freeze)
{
    return freeze_rests_cleaner(freeze) && freeze->may_dirty;
}

void freeze_init(struct client *client);
/* Call it when something that a freeze may wait for has happened. */
void freeze_wake(struct client *client);
/*
 * Holds a write that would go to the barred disk, and calls `retry` when it may have a way.
 * `ssd_error` is what the SSD did to it, or 0 if it found no place there.
 */
void freeze_hold(struct op *op, int ssd_error, op_step *retry);
void freeze_note_change_begun(struct client *client);
void freeze_note_change_ended(struct client *client);
