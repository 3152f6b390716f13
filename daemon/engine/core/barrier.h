/*
 * What a freeze forbids. A freeze holds a client's backing disk still, complete as of one instant,
 * while its guest goes on. background/freeze.c moves it through these stages:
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

#include "common/waiter.h"

struct client;

enum freeze_stage {
    FREEZE_THAWED,
    FREEZE_PREPARED,
    FREEZE_CLEANING,
    FREEZE_SETTLING,
    FREEZE_FLUSHING,
    FREEZE_STILL,
};

/* The mark of a held write's waiter. Trying a failed write again would use up the error limit. */
enum held_until {
    HELD_UNTIL_ROOM,
    HELD_UNTIL_THAW,
};

struct barrier {
    enum freeze_stage stage; /* the freeze sets these two */
    bool may_dirty;
    unsigned disk_changes; /* of guests, on their way to the disk; counted in every stage */
    struct list held;      /* the waiters of writes */
};

static inline bool barrier_bars_disk(const struct barrier *barrier)
{
    return barrier->stage >= FREEZE_CLEANING;
}

static inline bool barrier_rests_cleaner(const struct barrier *barrier)
{
    return barrier->stage >= FREEZE_SETTLING;
}

static inline bool barrier_wants_dirty(const struct barrier *barrier)
{
    return barrier_rests_cleaner(barrier) && barrier->may_dirty;
}

void barrier_init(struct barrier *barrier);
/* Holds a write that would go to the barred disk, and wakes it when it may have a way. */
void barrier_hold_write(struct client *client, struct waiter *waiter, enum held_until until);
void barrier_note_change_begun(struct client *client);
void barrier_note_change_ended(struct client *client);
