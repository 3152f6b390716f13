/*
 * A binding joins a client to its backing disk, if that is the disk to which its cached data
 * belongs, and parts them again.
 *
 *   CLOSED  --binding_open-----> OPEN, or on to CLAIMED if the client has dirty data
 *   OPEN    --binding_claim----> CLAIMED
 *   CLAIMED --binding_unclaim--> OPEN, unless dirty data is left
 *   either  --binding_close----> CLOSED
 *
 * A guest may write only while the binding is claimed. The claim is a note outside the cache which
 * says that the disk may lack writes (evidence/claim.h); a read-only binding enters that state
 * without writing one. A freeze does not change the state.
 *
 * A binding does one operation at a time. Each calls `done` from the loop, and sets `error` if it
 * fails. All that may block runs on a thread of the binding's own.
 */
#pragma once

#include "disk/evidence/confirm.h"
#include "disk/evidence/verdict.h"
#include "disk/watch/watch.h"

struct binding;

enum binding_state {
    BINDING_CLOSED,
    BINDING_OPEN,    /* the disk is locked, guarded and watched */
    BINDING_CLAIMED, /* and a guest may use it */
};

/* What the opening has found out so far. */
struct opening {
    struct binding *binding;
    struct evidence evidence;
    struct disk_record known;
    struct other_client {
        struct disk_record record;
        bool is_dirty;
    } * others;
    size_t other_count;
    const struct other_client *dirty_alias; /* has dirty data for this very disk */
    int raw_result, listener;
    struct error raw_error;
    struct device *disk;
    struct witness_reading reading;
    struct confirmation confirmation;
    enum warmth warmth;
    const char *why_cold;
};

/* One change of the claim, the mark, the receipt and the stamp together. */
struct publication {
    bool claims, is_final, marks;
    void (*then)(struct binding *binding);
    struct note note;
    bool is_marked, is_durable;
    struct file_state state;
    int result;
};

/* One measurement of the disk, and the growth that may follow it. */
struct sizing {
    uint64_t found_bytes;  /* by binding_measure; never less than the size that is served */
    uint64_t wanted_bytes; /* for the caller of binding_grow to set; at least what was found */
    uint64_t old_bytes, deadline_ns;
    uint32_t block_bytes;
    bool is_flushed;
    struct device *disk;
    struct file_state state;
};

struct binding {
    /* These are the caller's to set while it is closed. */
    struct cache *cache;
    struct client_config config;
    bool force;    /* take this disk for the right one, whatever speaks against it */
    bool is_moved; /* take it if its contents match, whatever its identity and times */
    /* For a restart in place. The first may also be set before a close. */
    bool keeps_claim;    /* a close and an open leave it claimed, even without dirty data */
    bool is_vouched_for; /* by binding_vouches_for_disk; it counts as `exclusive` */
    void (*on_change)(struct binding *binding); /* of binding_fault or _has_grown; optional */

    struct client *client;    /* while it is open */
    enum binding_state state; /* only binding_enter sets it */
    struct error error;

    struct backing backing;
    struct guard *guard;
    struct watch watch;
    bool is_frozen;
    uint64_t idle_connection; /* to a server, when it was last unclaimed */
    struct opening *opening;
    struct publication publication;
    struct sizing sizing;

    struct workers *workers;
    struct job job;
    struct waiter waiter;
    struct task task;
    void (*step)(struct binding *binding);
    int step_result;
    client_callback *done;
    void *context;
    int result;
};

/* Opens, locks and judges the disk, and attaches it. Only -ENOTCONN is likely to pass by itself. */
void binding_open(struct binding *binding, client_callback *done, void *context);
/*
 * Detaches the client, makes the disk and its times durable, and drops the locks. The claim stays
 * if there is dirty data. It is closed afterwards even if the result is an error.
 */
void binding_close(struct binding *binding, client_callback *done, void *context);
/*
 * Call it, at any time, before the process may end without waiting for the disk. A write that hangs
 * in the kernel can land much later, and must then not pass for another program's.
 */
void binding_allow_late_writes(struct binding *binding);

/*
 * Looks at the disk again and claims it, before a first guest is admitted. -ESTALE means that it is
 * not as it was any more: close the binding, and open it anew.
 */
void binding_claim(struct binding *binding, client_callback *done, void *context);
/* For a disk that is idle and drained, but stays open. With dirty data it stays claimed. */
void binding_unclaim(struct binding *binding, client_callback *done, void *context);

/* Takes the mark off the file and lets qemu's tools read it, so that a copy is a plain image. */
void binding_freeze(struct binding *binding, client_callback *done, void *context);
void binding_thaw(struct binding *binding, client_callback *done, void *context);

/* Finds the size that the disk has now. Guests may go on meanwhile. */
void binding_measure(struct binding *binding, client_callback *done, void *context);
/*
 * After a measurement, for a claimed binding. Grows the disk if it is smaller than wanted, and
 * serves that size with the cache kept. The client is detached meanwhile, so no request may come.
 */
void binding_grow(struct binding *binding, client_callback *done, void *context);
/* These two are for an open binding. The size is the one that is served. */
uint64_t binding_size(const struct binding *binding);
bool binding_can_grow(const struct binding *binding);
/* It is open, and its disk was seen to be larger than that. */
bool binding_has_grown(const struct binding *binding);

/*
 * For a closed binding. Forgets the client, DIRTY DATA TOO, and drops any claim on the configured
 * disk. The cache's engine may be NULL.
 */
void binding_discard(struct binding *binding, client_callback *done, void *context);

/* Call it before a close, to keep the disk locked across a restart in place. */
void binding_keep_locks(const struct binding *binding);
/* The disk has no times that would show a change, but it has been ours without a break. */
bool binding_vouches_for_disk(const struct binding *binding);

bool binding_is_claimed(const struct binding *binding);
/* False for a block device or a server, which has no times that would show a change. */
bool binding_sees_changes(const struct binding *binding);
/* It is open, but its server is away. */
bool binding_is_cut_off(const struct binding *binding);
/* NULL, or why nothing is written to the disk of an open binding. */
const char *binding_fault(const struct binding *binding);
/* With the write policy "off", another host may write the disk. Call it when the config changes. */
void binding_set_write_policy(struct binding *binding, enum write_policy policy);

/* True while it is open on a server that offers no way to make a write durable. */
bool binding_cannot_flush(const struct binding *binding);
/* Lets flushes and drains succeed again after the disk has lost writes. It may be closed. */
void binding_accept_loss(struct binding *binding);
/* Makes a loss from before the last stop known without opening the disk. The client may be NULL. */
void recall_lost_writes(struct client *client);
/* False, with the error untouched, unless the client's disk has lost writes. */
bool describe_lost_writes(const struct client *client, struct error *error);

uint64_t client_dirty_bytes(const struct client *client);
