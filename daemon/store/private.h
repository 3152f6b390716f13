/*
 * The state that the store's files share. One task, the pump (store_pump), moves every part on. A
 * completion or a lower part only wakes it.
 *
 * Any checkpoint fits a fifth of the journal area. New records stop two fifths short of the tail.
 * That leaves room for the checkpoint that frees the area, and for a second one if a crash
 * interrupts the first.
 */
#pragma once

#include "store/rules.h"
#include "store/store.h"

#define MEMBERS (CACHE_DEVICES_MAX + 1)
#define MEMBER_BIT(index) (UINT32_C(1) << (index))
#define LOG_BUFFER_BYTES (256 * KIB)
#define MIRRORS_MAX 2
#define NOTES_MAX (CACHE_DEVICES_MAX + 1)
#define JOURNAL_SHARES 5
/* A burst of records, and the padding of the commits and the checkpoint that may follow it. */
#define LOG_SLACK_BYTES (UINT64_C(8) * PAGE_BYTES)

_Static_assert(MEMBERS < 32, "a set of members is a 32-bit mask");
_Static_assert((uint64_t)STORE_BURST_ENTRIES *RECORD_ENTRY_BYTES_MAX <= LOG_SLACK_BYTES / 2 &&
                   RECORD_BYTES_MAX <= LOG_SLACK_BYTES / 2,
               "a burst leaves half of the slack for padding");
_Static_assert(LOG_BUFFER_BYTES / 2 + PAGE_BYTES + LOG_SLACK_BYTES <= LOG_BUFFER_BYTES,
               "a checkpoint leaves room in the buffer for a burst");
_Static_assert(LOG_SLACK_BYTES < JOURNAL_BYTES_MIN / JOURNAL_SHARES,
               "the slack is less than a share of the smallest journal area");

/* One request to each of several members. */
struct fanout {
    struct store *store;
    struct io ios[MEMBERS];
    unsigned pending;
    uint32_t failed;
};

struct log {
    uint64_t nonce;
    uint32_t mirrors;
    uint64_t journal_bytes; /* the smallest among the mirrors */
    uint64_t tail, written, end;

    uint8_t *buffer; /* the pages from `base` to `end` */
    uint64_t base;
    uint8_t *staging; /* a copy for the write in flight */
    struct fanout write;
    uint64_t writing_end, writing_sequence;
    uint64_t rebound; /* as in the superblock */
    uint64_t zeroed;
    uint64_t counted; /* a page counts as written to flash once, as the page cache merges it */
};

enum commit_stage {
    COMMIT_IDLE,
    COMMIT_WRITING,
    COMMIT_SYNCING,
    COMMIT_AWAITING_ROOT,
    COMMIT_ANCHORING,
    COMMIT_MARKING,
};

struct commit {
    enum commit_stage stage;
    bool wanted, is_frequent;
    uint64_t sequence, position, marker_end, sealed_ns;
    uint64_t done_position;
    uint32_t unsynced, syncing; /* members with data that records name */
    /* For each of those: where that data's other copies are, and itself for data that has none. */
    uint32_t unsynced_partners[MEMBERS], syncing_partners[MEMBERS];
    uint32_t unreliable;     /* members that have failed a sync */
    uint32_t with_new_index; /* members with pages of their saved index to sync */
    struct fanout sync;
    struct task timer;
};

/* How far the superblocks say that the log is committed. */
struct anchor {
    uint64_t position;
    bool is_due;
    struct task timer;
};

enum checkpoint_stage {
    CHECKPOINT_IDLE,
    CHECKPOINT_CLIENTS,
    CHECKPOINT_ENTRIES,
    CHECKPOINT_COMMIT,
    CHECKPOINT_ROOT,
};

struct checkpoint {
    enum checkpoint_stage stage;
    uint64_t start, end;
    uint64_t own_bytes;
    unsigned next_client;
};

/* The superblocks' update. */
struct root {
    struct superblock super;
    uint32_t waiting, writing, failed; /* members */
    unsigned step;
    uint8_t *pages;
    struct fanout io;
};

/* A new log that starts with a checkpoint. Nothing is appended until the superblocks name it. */
struct rewrite {
    bool wanted, active;
    uint64_t start, nonce;
    uint32_t excluded;    /* members that failed in this round of attempts */
    bool outlives_member; /* a missing member was let go */
    bool is_review_due;   /* the mirror was switched on or off */
    struct task retry;
};

struct store {
    struct store_info info;
    struct store_params params;
    struct store_hooks hooks;
    uint64_t random;

    struct disk_record *clients[CLIENTS_MAX];
    bool is_settled[CLIENTS_MAX];
    uint64_t client_bytes;
    struct record notes[NOTES_MAX]; /* as the next checkpoint lists them */
    unsigned note_count;

    struct task pump;
    bool resting; /* the pump does not run */
    struct log log;
    struct commit commit;
    struct anchor anchor;
    struct checkpoint checkpoint;
    struct root root;
    struct rewrite rewrite;
    struct list room_waiters, written_waiters, commit_waiters;
};

/* Has the pump run soon. This is how a lower part wakes the ones above it. */
static inline void store_wake(struct store *store)
{
    if (!store->resting)
        loop_defer(store->params.loop, &store->pump);
}

/* The parts follow from the bottom up. Each calls only those that come before it. */

/* members.c */
uint32_t store_present_members(const struct store *store);
void store_fail_members(struct store *store, uint32_t members, const char *what);
uint32_t store_failed_members(const struct store *store);
void store_note_put(struct store *store, const struct entry *entry);
/* These members may have dropped what was written to them since their last sync. */
void store_note_failed_sync(struct store *store, uint32_t members);
void store_count_written(struct store *store, uint32_t members, uint64_t bytes);
void fanout_submit(struct fanout *fanout, unsigned member, struct io io);
void fanout_sync(struct fanout *fanout, uint32_t members);
uint32_t fanout_take_failed(struct fanout *fanout);
/* It turns the loop, and gives the members that failed. */
uint32_t store_sync_now(struct store *store, uint32_t members);

/* clients.c */
uint64_t checkpoint_client_bytes(const struct disk_record *disk);
bool store_rebinds(const struct store *store, const struct record *record);
void store_note_client(struct store *store, const struct record *record);

/* notes.c */
void notes_take(struct store *store);
uint64_t notes_bytes(const struct store *store);
void notes_replay(struct store *store, const struct record *record);

/* rewrite_request.c */
void rewrite_request(struct store *store, uint32_t failed);

/* log.c */
void log_restart(struct store *store, uint64_t position, uint64_t nonce, uint32_t mirrors);
bool log_buffer_has_room(const struct log *log);
void log_append(struct store *store, const struct record *record);
uint32_t log_reach_bytes(const struct log *log);
void log_pad(struct store *store);
void log_finish_write(struct store *store);
void log_start_write(struct store *store);

/* root.c */
int root_read(struct device *device, struct superblock *super, unsigned *stale_copy);
void root_begin(struct store *store, uint32_t members, uint64_t tail, uint64_t committed);
bool root_advance(struct store *store);

/* commit.c */
void commit_advance(struct store *store);
void commit_publish(struct store *store);

/* checkpoint.c */
uint64_t checkpoint_bytes(const struct store *store);
void checkpoint_begin(struct store *store);
/* True if a checkpoint has just ended in success. */
bool checkpoint_advance(struct store *store);

/* rewrite.c */
void rewrite_advance(struct store *store);
void rewrite_finish(struct store *store);
int rewrite_now(struct store *store, struct error *error);

/* store.c */
struct store *store_create(const struct store_params *params, const struct store_hooks *hooks);
