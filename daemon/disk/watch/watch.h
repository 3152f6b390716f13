/*
 * Watches a disk for as long as it is held, and has the guard refuse it while it is wrong.
 *
 * An inspection looks at the path and the file's times, off the loop, and then reads some
 * witnesses. One runs every second, before a write that follows a pause, after a flush, and when a
 * server has reconnected. A local disk that has dropped out is closed, so that its file system can
 * be mounted anew, and is opened again when its path leads to the same disk in the same state.
 *
 * Its state is the fault, which only set_fault changes. An inspection that finds the right disk
 * ends any fault but FAULT_OVERWRITTEN. One inspection runs at a time.
 */
#pragma once

#include "device/workers.h"
#include "disk/backing.h"
#include "disk/cache/cache.h"
#include "disk/watch/guard.h"

enum disk_fault {
    FAULT_NONE,
    FAULT_DROPPED_OUT,
    FAULT_DELETED,
    FAULT_REPLACED,
    FAULT_OVERWRITTEN, /* this one never passes */
    FAULT_OTHER_CONTENTS,
    FAULT_UNREADABLE,
    FAULT_UNPROVEN,
};

/* What one inspection has seen. The thread writes it, and then the loop reads it. */
struct sighting {
    struct file_state held, at_path;
    bool heard_other_writer, has_synced, has_candidate;
    uint64_t changes_ended, connection; /* when it began */
    uint32_t witnesses;
    unsigned earlier_looks;
    uint64_t earlier_size_bytes;
    struct backing candidate; /* the same disk, opened anew */
    struct file_state candidate_state;
    struct device *candidate_device;
};

struct watch {
    /* Set these before watch_start. */
    const struct cache *cache;
    struct backing *backing;
    struct guard *guard;
    struct workers *workers;
    void (*on_change)(struct watch *watch); /* of the fault */
    void (*on_growth)(struct watch *watch); /* after each inspection that ends with growth seen */

    enum disk_fault fault;
    struct error message;
    bool is_borrowed; /* a job of the owner's uses the descriptors, so they must stay */
    bool is_shared, wants_sharing;

    struct file_state seen;
    uint64_t seen_changes;
    int listener;
    struct task timer;
    bool is_inspecting, is_wanted, wants_sync;
    uint32_t wanted_witnesses;
    unsigned next_witness;
    uint64_t witnessed_ns;
    struct list running, next; /* waiters */
    struct job job;
    struct sighting sighting;
    struct witness_reading reading;
};

/* `state` is that of the file as it was judged. The watch takes over the listener. */
void watch_start(struct watch *watch, const struct file_state *state, int listener);
/* Wakes the waiter, which may be NULL, after an inspection that begins after this call. */
void watch_inspect(struct watch *watch, uint32_t witnesses, struct waiter *waiter);
/* The number of the connection to the disk, which grows with each new one; 0 while it is away. */
uint64_t watch_connection(const struct watch *watch);
/*
 * While a disk is shared, others may write it, and the stamp says nothing of its contents. That
 * begins only when no dirty data is left.
 */
void watch_set_shared(struct watch *watch, bool is_shared);
/* The disk is larger than the size that is served. */
bool watch_has_seen_growth(const struct watch *watch);
/* Call it until it gives true. No inspection then begins by the clock, until the resume. */
bool watch_pause(struct watch *watch);
/* During a pause: the owner itself has brought the file into this state. */
void watch_accept_own_change(struct watch *watch, const struct file_state *state);
void watch_resume(struct watch *watch);
/* False while an inspection runs; call it again later. */
bool watch_stop(struct watch *watch);
