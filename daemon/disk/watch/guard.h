/*
 * The guard stands between the engine and a backing disk, as a device. It keeps two things true.
 *
 * 1. The stamp in the journal describes the disk, whenever the process or the power may end. A
 *    change that would contradict the stamp waits until a stamp that allows it is committed: the
 *    witnesses in its range are forgotten, and the bound on the file's time is moved on. A witness
 *    is read anew only after a flush has made its range durable.
 * 2. No change reaches a disk that its owner has found to be wrong, and no flush vouches for one.
 *
 * It knows only the loop, so the crash sweep runs it too.
 */
#pragma once

#include "common/waiter.h"
#include "disk/evidence/stamp.h"
#include "engine/engine.h"

enum guard_refusal {
    GUARD_REFUSES_NOTHING,
    GUARD_REFUSES_CHANGES,
    GUARD_REFUSES_ALL,
};

struct guard {
    struct device device; /* for the engine; closing it frees the guard and closes the disk */
    struct stamp stamp;   /* the owner may change it, and then calls guard_save */

    /* The rest of this group is the owner's to set, and is optional. */
    enum guard_refusal refusal;
    bool takes_no_witnesses;   /* others may write the disk */
    uint64_t (*wall_ns)(void); /* the clock that gives the file its times */
    /*
     * Called before a change that follows a pause, and after a flush of changes. If it returns
     * true, that request waits until the waiter is woken.
     */
    bool (*inspect)(void *context, const struct io *cause, struct waiter *waiter);
    void *context;

    /* These are for the owner to read. */
    struct device *disk; /* NULL while it is gone */
    uint64_t changes_begun, changes_ended, changes_flushed;
    uint64_t last_change_ns;                /* by the loop's clock */
    uint64_t first_wall_ns, latest_wall_ns; /* of any change since the owner last cleared them */

    struct client *client;
    struct list held, at_disk, answered, spare; /* requests */
    struct task answer_task, retake_timer, loss_task;
    struct waiter pause_waiter;
    bool is_inspecting, has_lost_changes;
    uint64_t inspected_ns;

    struct stamp saving, saved;
    bool is_saving, needs_saving;
    struct waiter save_waiter;
    struct list this_save, next_save; /* waiters */

    uint32_t durable, trimmed, under_dirty; /* sets of witnesses */
    uint64_t newest_page;
    unsigned next_recent;
    struct witness_reading retake;
    struct list refreshes; /* waiters */
};

/* Takes the disk over. The client's record must hold the stamp from which to go on. */
struct guard *guard_new(struct device *disk, struct client *client);

/* Puts the stamp in the journal. The waiter, which may be NULL, is woken after the commit. */
void guard_save(struct guard *guard, struct waiter *waiter);

/* Flushes the disk, reads the witnesses that are missing, and saves. It gives the flush's result.
 */
void guard_refresh(struct guard *guard, struct waiter *waiter);

/* Call it now and then: the guard does not see writes that stay in the cache. */
void guard_follow_dirty_data(struct guard *guard);

/* Call it each second: a slow change of a qcow2 image can move its time until it is answered. */
void guard_follow_slow_changes(struct guard *guard);

/* Makes the stamp say whether the client has lost writes, so that a restart does not hide them. */
void guard_follow_losses(struct guard *guard);

/* True if no request is at the disk or held back, and the guard has no work of its own running. */
bool guard_is_idle(const struct guard *guard);

/* Call it until it gives true. The guard then sends the disk nothing until it is asked to. */
bool guard_pause(struct guard *guard);

/* Before a growth, which moves the file's time. The waiter is woken after the commit. */
void guard_forget_times(struct guard *guard, struct waiter *waiter);

/*
 * For a disk whose larger size is durable, while the client is detached. Puts that size in the
 * record, without the witnesses that move with it; guard_refresh reads those again.
 */
void guard_grow(struct guard *guard, uint64_t size_bytes);

/*
 * Closes the disk and goes on with this one, which may be NULL; the next flush fails if changes
 * were not flushed. False, with nothing done, while the old one has a request.
 */
bool guard_replace_disk(struct guard *guard, struct device *disk);
