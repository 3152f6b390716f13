/*
 * The store is what outlives the process: the cache's devices, its clients, and a journal of its
 * dirty blocks.
 *
 * The journal is a log of records in the journal area of one or two devices, which are called its
 * mirrors. The superblocks say where the log starts. Each record gets the next sequence number.
 * Once it is "written" it survives the death of the process. Once it is "committed", it and the
 * data that it names survive a power loss.
 *
 * The store keeps these things true:
 *
 * 1. committed <= written <= appended, and none of the three ever falls.
 * 2. A page that holds a committed record is not written again until a checkpoint has freed it.
 * 3. A COMMIT record is written only after the records and the data that it vouches for are synced.
 * 4. The superblocks name a checkpoint only after it is committed, and the log before it is reused
 *    only after that.
 * 5. One copy of the superblock on each device is whole at every moment.
 * 6. A record is valid only at its own position and under its own log's nonce. Every start begins a
 *    log with a new nonce, so no leftover can pass for a new record.
 * 7. The journal area always has room for a checkpoint, if the caller keeps within
 *    store_dirty_capacity() and appends only after store_has_room().
 * 8. What is read from a device is checked and may be refused. It is never asserted.
 *
 * The journal's states, with the function behind each transition:
 *
 *   (none)     --store_open-------> OPENED
 *   OPENED     --store_replay-----> REPLAYED
 *   REPLAYED   --store_start------> WANTED      a new log is needed
 *   WANTED     --rewrite_advance--> REWRITING   it begins with a checkpoint
 *   WANTED     --give_up_for_now--> UNWRITABLE  no device can take it; waiters get -EIO
 *   UNWRITABLE --rewrite_advance--> REWRITING   tried every five seconds
 *   REWRITING  --rewrite_request--> WANTED      a device failed in this attempt
 *   REWRITING  --rewrite_finish---> RUNNING     the only state in which records are appended
 *   RUNNING    --rewrite_request--> WANTED      a write or sync failed, or the members changed
 *   RUNNING    --store_close------> (none)      by way of one last rewrite
 *
 * While it is running, a record moves through three states:
 *
 *   --store_append--> appended --log_finish_write--> written --commit_publish--> committed
 *
 * commit.c and checkpoint.c chart their own stages, and docs/format.md gives the bytes.
 */
#pragma once

#include "common/error.h"
#include "common/waiter.h"
#include "device/device.h"
#include "store/format.h"

/* The most entries that may follow one store_has_room(). */
#define STORE_BURST_ENTRIES 256U

struct store;

struct cache_device {
    struct device *device; /* the caller's; all of its size_bytes are used, metadata included */
    bool may_format;       /* if it holds no cache: it is empty, or the user said so */
};

struct store_params {
    struct loop *loop;
    struct cache_device devices[CACHE_DEVICES_MAX];
    unsigned device_count;
    /* Optional, on other storage: a file that takes the journal if no cache device can. */
    struct device *rescue;
    uint32_t block_bytes;   /* of a new cache; an existing one keeps its own */
    uint64_t journal_bytes; /* of a new device; 0 derives it from the size */
    uint64_t seed;          /* for identifiers: from getrandom(), or fixed for a repeatable run */
    bool is_mirrored;       /* two devices hold the journal, and one that is unusable is left out */
    bool must_exist; /* a device was left out, so fail with -ENOMEDIUM rather than format anew */
    bool inspect;    /* write nothing */
    bool salvage;    /* use what is left of a damaged journal, which may bring back old data */
    /* Optional: called as the journal is read. The total is 0 until its end is found. */
    void (*recovering)(void *context, uint64_t done_bytes, uint64_t total_bytes);
    void *recovering_context;
};

struct member {
    struct device *device; /* NULL if it is missing, or there is none at this index */
    uint64_t id;
    struct geometry geometry;
    bool failed, is_leaving; /* either way it takes no new data */
    bool is_abandoned;       /* about to count as missing, so a new log leaves it alone */
    bool is_behind;          /* at the start it had missed an update of the superblocks */
    uint64_t errors;
    unsigned stale_copy; /* the superblock to overwrite first */

    struct member_note note; /* others keep it up to date, and store_append_notes saves it */
    bool is_index_busy; /* its index area is in use, so the device and its geometry must stay */
    bool is_resizing;   /* no new use of its index area may begin */
};

/* A device that is blank or a former member, with superblocks of at most that generation. */
struct newcomer {
    struct device *device;
    uint64_t generation;
};

enum journal_state {
    JOURNAL_ON_CACHE,
    JOURNAL_ON_RESCUE,
    JOURNAL_UNWRITABLE,
};

/* What the store shows of itself. Others may change only the notes and a member's state. */
struct store_info {
    uint64_t cache_id;
    uint32_t block_bytes;
    struct member members[CACHE_DEVICES_MAX + 1];
    /* At a start: devices that can only take a missing one's place, once the log is replayed. */
    struct newcomer newcomers[CACHE_DEVICES_MAX];
    unsigned newcomer_count;
    uint64_t appended, written, committed; /* sequence numbers */
    uint64_t metadata_write_bytes, checkpoints;
    struct budget_note budget;
    enum journal_state journal;
    unsigned journal_copies; /* on cache devices */
    bool was_damaged;        /* the replay lacked some records */
    bool was_formatted, was_stopped_cleanly;
};

struct store_hooks {
    void *context;
    /* A record found at recovery. False if it contradicts the ones before it. */
    bool (*replay)(void *context, const struct record *record, bool committed);
    /*
     * A checkpoint asks for each block that is dirty now and is not put again meanwhile. If it
     * `is_exclusive`, no record is put meanwhile, and it may replace one that was left unfinished.
     */
    void (*snapshot_begin)(void *context, bool is_exclusive);
    bool (*snapshot_next)(void *context, struct entry *entry);
    uint64_t (*dirty_blocks)(void *context);
    /* A commit begins; and all that was appended before the last beginning is committed. */
    void (*sealed)(void *context);
    void (*committed)(void *context);
    /* A sync failed, so every copy of an uncommitted record's data may be gone. */
    void (*data_lost)(void *context);
    /* A member failed, or the journal cannot be written. */
    void (*health_changed)(void *context);
};

/* Opening has three steps, and like store_close and store_erase each turns the loop. */
int store_open(const struct store_params *params, const struct store_hooks *hooks,
               struct store **opened, struct error *error);
int store_replay(struct store *store, struct error *error);
/* `needed` has a bit for each member that holds dirty blocks; other missing ones are let go. */
int store_start(struct store *store, uint32_t needed, struct error *error);

/* Writes a last log, and marks the cache as stopped cleanly. */
int store_close(struct store *store, struct error *error);
void store_free(struct store *store);
/* Makes a device an empty cache device, whatever it held. */
int store_erase(struct device *device, struct error *error);

struct store_info *store_info(struct store *store);

/* The most dirty blocks that a checkpoint could list beside the clients. */
uint64_t store_dirty_capacity(const struct store *store);
/* What a client's record may take of that, in blocks. */
uint64_t store_client_cost(const struct store *store, const struct disk_record *disk);

/* Append only after this said yes, in the same turn: one client record or a burst of entries. */
bool store_has_room(const struct store *store);
uint64_t store_append(struct store *store, const struct record *record);
/* The notes of all members and of the budget. They count as a burst. */
uint64_t store_append_notes(struct store *store);
/* The next commit also syncs this member. Its failure loses no guest's data. */
void store_note_index_write(struct store *store, unsigned index);

/* It moves the journal if that calls for other devices. */
void store_set_mirrored(struct store *store, bool is_mirrored);

/* What a device would get as a new member. */
struct geometry store_geometry_for(const struct store *store, const struct device *device);
/*
 * These three need room, or a store that has not started. The change is durable once there is room
 * again. A newcomer's index is free, or that of a missing member, which can then never come back.
 */
void store_add_member(struct store *store, unsigned index, const struct newcomer *newcomer);
void store_remove_member(struct store *store, unsigned index);
/* Moves the log off a member that stays on the list, so that its device can be closed. */
void store_abandon_member(struct store *store, unsigned index);

/* The geometry that keeps a member's slots in place. -ERANGE if only a format suits that size. */
int store_plan_resize(const struct store *store, unsigned index, uint64_t size_bytes,
                      struct geometry *geometry);
/* False while the member holds a log that the journal area of that geometry could not. */
bool store_may_resize(const struct store *store, unsigned index, const struct geometry *geometry);
/* It needs room too. Once there is room again the change is durable, unless the member failed. */
void store_resize_member(struct store *store, unsigned index, const struct geometry *geometry);

/* Each wakes from the loop, with -EIO if the journal cannot be written anywhere. */
void store_await_room(struct store *store, struct waiter *waiter);
void store_await_written(struct store *store, uint64_t sequence, struct waiter *waiter);
void store_await_commit(struct store *store, uint64_t sequence, struct waiter *waiter);
void store_request_commit(struct store *store);
/* Call it when a flush is answered on the strength of a commit that it did not wait for. */
void store_note_promise(struct store *store);
/* The last two commits and this moment are all close together. */
bool store_commits_often(const struct store *store);
