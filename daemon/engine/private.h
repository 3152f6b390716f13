/* The engine's state, shared by its files. Sizes are in blocks unless the name says otherwise. */
#pragma once

#include "common/log.h"
#include "common/seen.h"
#include "engine/background/freeze.h"
#include "engine/base/arena.h"
#include "engine/base/range_set.h"
#include "engine/engine.h"
#include "engine/eviction/eviction.h"
#include "engine/op/op.h"
#include "engine/ram/ram.h"
#include "engine/ram/read_buffer.h"
#include "engine/schedule/io_queue.h"
#include "engine/space/placement.h"
#include "store/rules.h"

#define COUNTED_BLOCK_BYTES 4096U
#define CLIENT_OPS 64U
#define MOVE_RETRY_NS (50 * NS_PER_MS)
#define PREFETCHER_LOADS 4U
#define CLEANER_RUNS 4U
#define CLEANER_BATCH_BLOCKS 4096U

/* Flushes of the backing disk. Those who ask while one runs share the next. */
struct flusher {
    struct io io;
    struct list running, next;
    struct waiter first;
    bool in_flight;
    bool unsynced, covers_unsynced; /* a guest's flush has to reach the disk */
    bool at_risk, covers_at_risk;   /* and nobody was told of a loss since those writes */
    uint64_t failures;
    int last_error;
    /* Guests' changes that only the disk has: since the last flush began, under it, and lost. */
    struct range_set exposed, covered, lost;
    bool inherits_writes; /* a process that died may have left some, nobody knows where */
    uint64_t losses;
    int unreported; /* the error for the guest's next flush */
};

enum cleaner_stage {
    CLEANER_IDLE,
    CLEANER_WRITING,
    CLEANER_FINISHING, /* sync, clear, commit */
};

struct cleaner {
    enum cleaner_stage stage;
    struct task task, timer;
    struct waiter waiter;
    bool hungry, pressed, overdue;

    uint64_t cursor;
    uint64_t oldest_ns, pass_start_ns; /* no dirty data is older than the first */
    bool pass_is_whole;
    uint64_t passes, pass_blocks, pass_dirty; /* written in this pass, and dirty at its start */
    uint64_t deferred_since_ns;
    uint64_t hurried_until_ns;
    uint64_t debt; /* blocks to clean for writes that overdrew */
    bool is_late;  /* a writer has given up waiting for this batch */

    struct arena arena;
    struct op runs[CLEANER_RUNS];
    unsigned runs_in_flight;
    slot_id *batch; /* pinned, and written to the backing disk */
    unsigned batch_count, batch_cleared, planned_blocks, planned_runs;
    bool with_lost, reached_end, committed;
    uint64_t sync_failures;
    int error;

    unsigned failed_batches; /* in a row */
    uint64_t retry_ns;
};

struct throttle {
    struct list paused; /* writes, the oldest first */
    struct task timer;
};

/* An operation on a client that its caller waits for. */
struct completion {
    client_callback *done;
    void *context;
    struct waiter waiter;
    bool waiting;
    int result;
};

struct drain {
    struct completion completion;
    uint64_t first_pass;
};

enum purge_kind {
    PURGE_NONE,
    PURGE_OUTSIDE_BINS,
    PURGE_CLEAN, /* requests wait for this one and the next */
    PURGE_ALL,
};

struct bin_loader {
    uint64_t *bins;
    size_t next;
    struct request request;
    bool in_flight;
};

struct prefetcher {
    struct byte_range *ranges;
    size_t count, next;
    uint64_t bytes_left, evicted_at_start;
    struct prefetch {
        struct request request;
        struct client *client; /* while it is in flight */
    } loads[PREFETCHER_LOADS];
};

/* Clients on one disk share its queue. */
struct disk_queue {
    struct list link;
    struct io_queue queue;
    uint64_t medium;
    unsigned clients, demotions;
    uint64_t head, done_ns; /* of its last request */
};

enum client_phase {
    CLIENT_DETACHED,
    CLIENT_ATTACHING,
    CLIENT_SERVING,
    CLIENT_FORGETTING,
    CLIENT_FORGOTTEN,
};

struct client {
    struct engine *engine;
    struct list link;
    uint16_t id;
    enum client_phase phase;
    bool was_attached; /* since the cache was opened */
    struct disk_record record;
    bool record_is_stale, record_is_logged, record_waits, record_is_stuck;
    struct waiter record_waiter;
    struct list unlogged_waiters;     /* for a record that has no room in the journal yet */
    struct waiter record_room_waiter; /* waits for that room on their behalf */
    uint64_t record_sequence;         /* of its newest CLIENT */
    uint64_t last_sequence;           /* of its newest record */
    uint64_t last_put;                /* of its newest PUT */

    struct client_plan plan;
    struct client_counters counters;
    struct block_map map;
    struct evictor evictor;
    uint64_t reserved, reserved_dirty;
    struct ram ram;
    struct seen seen_once; /* blocks that were read and not admitted */
    struct pattern_finder patterns;
    bool is_read_only;
    bool has_worked;   /* since the last plan */
    bool has_flushed;  /* since the last sample */
    void *read_buffer; /* a JudyL map of its blocks in the waiting room */
    struct list readaheads;

    struct device *backing;
    struct disk_queue *disk;
    struct disk_fit disk_fit;
    struct lane disk_lane, ssd_lanes[CACHE_DEVICES_MAX];
    int backing_error;
    struct log_limit log_limit;
    struct arena arena;
    struct op *ops;
    struct list idle_ops, queued, locks, backing_locks, space_waiters;
    unsigned active_ops, unanswered;
    bool first_in_line; /* the op that runs now came from the front of space_waiters */
    struct task advance, admission, space_task, space_timer, move_timer;

    struct flusher flusher;
    struct cleaner cleaner;
    struct throttle throttle;
    struct drain drain;
    struct freeze freeze;
    struct completion leaving; /* a detach or a forget */
    bool detach_has_synced;
    enum purge_kind purge;
    void *spared_blocks; /* a Judy1 set of those that the running SWEEP_CLEAN keeps */
    uint64_t purge_count;
    struct bin_loader bin_loader;
    struct prefetcher prefetcher;
};

struct device_change {
    struct completion completion;
    struct task task;
    struct device *device;
    uint64_t generation;
    unsigned member;
    slot_id cursor;
    bool accepts_loss;
};

struct warm_walk {
    unsigned queues_begun;
    slot_id slot;
};

struct budget {
    double savings;
    uint64_t noted_ns, noted_bytes, since_ns;
};

struct engine {
    struct engine_params params;
    struct loop *loop;
    struct store *store;
    struct store_info *info;
    uint32_t block_bytes;
    sector_mask whole_block;
    bool closing; /* completions are ignored */

    struct cache_map map;
    uint64_t reserved_dirty;
    uint64_t written_back; /* in the batches of all cleaners */
    uint64_t promised;     /* the sum of the quotas */
    uint64_t ram_blocks;
    struct eviction_clock clock;
    uint64_t data_write_bytes;
    struct log_limit log_limit;

    struct client *by_id[CLIENTS_MAX];
    struct list clients;
    unsigned served; /* clients that are attached, or were and may be again at any moment */
    unsigned purges;
    uint64_t purged_slots;

    /* A checkpoint's walk over the dirty blocks. */
    bool parity, walk_lists_all;
    unsigned walk_client;
    uint64_t walk_block;

    struct io_queue queues[CACHE_DEVICES_MAX];
    struct list disk_queues;
    struct placement placement;
    struct read_buffer read_buffer;
    struct budget budget;

    struct warm_walk warm;
    bool has_unhashed; /* during recovery: the list of clean blocks has mapped some */
    struct device_change change;
    uint8_t *scratch; /* one block */
};

static inline struct client *client_of(struct list *node)
{
    return CONTAINER_OF(node, struct client, link);
}

/* engine.c */
void engine_count_error(struct engine *engine, unsigned member);
void engine_health_changed(void *context);

/* client.c */
struct client *client_new(struct engine *engine, uint16_t id, const struct disk_record *record);
void client_free(struct client *client);
void client_wake(struct client *client);
/* For a move that has to wait. */
void client_wake_later(struct client *client);
/* Forgets which blocks were read once. */
void client_reset_seen(struct client *client);
void completion_finish(struct completion *completion, int result);

/* record.c */
void record_init(struct client *client, const struct disk_record *record);
/* The store must have room. */
void record_append(struct client *client, enum record_type type);
/* Journals its record if that has changed. The store must have room. */
void client_log_record(struct client *client);
/* True once the record is in the journal, and with `commit` committed; or if that cannot be. */
bool record_settle(struct client *client, bool commit);

/* limits.c */
enum write_policy client_write_policy(const struct client *client);
uint64_t client_limit(const struct client *client);
/* What it is likely to hold once the cache is full. */
uint64_t client_expected_blocks(const struct client *client);
uint64_t client_dirty_limit(const struct client *client);
/* Nothing but its dirty limit or an unfinished drain keeps its writes from the cache. */
bool client_may_overdraw(const struct client *client);
uint64_t engine_dirty_limit(const struct engine *engine);
/* The dirty limits of the clients may add up to more than the journal or the cache holds. */
uint64_t engine_dirty_room(const struct engine *engine);
/* Above so many dirty blocks the cleaner makes room. */
uint64_t cleaning_threshold(uint64_t dirty_limit);
bool client_may_cache(const struct client *client, uint64_t block);

/* admission.c */
uint64_t budget_per_day(const struct engine *engine);
double budget_savings(const struct engine *engine);
/* Call it before the budget changes. */
void budget_settle(struct engine *engine);

/* around.c */
/* Drops what RAM holds of these blocks, or is about to. Call it before they change. */
void copies_drop(struct client *client, uint64_t first, uint64_t count);

/* moves.c */
void queues_init(struct engine *engine);
void queues_cancel(struct engine *engine);
void queues_attach(struct client *client);
void queues_detach(struct client *client);
bool move_suits_ssd(const struct engine *engine);
/* For a block that a guest has just missed. */
bool move_may_fill(const struct client *client);
bool move_may_demote(const struct client *client);
bool move_may_promote(const struct client *client);

/* journal.c */
struct store_hooks journal_hooks(struct engine *engine);
/* The store must have room. */
void journal_put(struct client *client, slot_id id);
void journal_clear(struct client *client, slot_id id, sector_mask sectors);
uint64_t journal_begin_warm(struct engine *engine);
bool journal_next_warm(void *context, struct entry *entry);

/* newcomer.c */
/* Makes it a member. -ENOSPC if it has no place; -EBUSY while a request holds a block to move. */
int newcomer_admit(struct engine *engine, const struct newcomer *newcomer);

/* recover.c */
/* Reads a slot, turning the loop: 0, -EBADMSG for a wrong checksum, or the device's error. */
int recover_check_entry(struct engine *engine, const struct entry *entry);
bool recover_record(void *context, const struct record *record, bool committed);
/* After the last record. */
void recover_finish(struct engine *engine);

/* flush.c */
void flusher_init(struct client *client);
void flusher_attach(struct client *client);
void flusher_free(struct client *client);
/* For each request that the disk has carried out for a guest, and each that a guest gets back. */
void flusher_note_disk_io(struct client *client, const struct io *io);
void flusher_note_answer(const struct op *op);
/* Fails the flushes that are waiting, or else the next. */
void flusher_note_loss(struct client *client, int error);
void flusher_flush(struct client *client, struct waiter *waiter);

/* cleaner.c */
void cleaner_init(struct client *client);
void cleaner_attach(struct client *client);
void cleaner_detach(struct client *client);
void cleaner_wake(struct client *client);
/* Someone needs the room that this client's dirty blocks take. */
void cleaner_press(struct client *client);
void cleaners_press(struct engine *engine);
/* A writer is held up for lack of room, so the cleaner stops giving way to guests. */
void cleaner_hurry(struct client *client);
void cleaner_restart_clock(struct client *client);
bool cleaner_can_help(const struct client *client);
/* A writer waits for it, or it is behind the age of its data. */
bool cleaner_is_urgent(const struct client *client);

/* clean_run.c */
void clean_run_begin(struct op *run, uint64_t first, uint64_t count);

/* overdraft.c */
bool overdraft_allows(const struct op *op);
/* The blocks that the running batch has written would repay more than is left to draw. */
bool overdraft_is_due(const struct client *client);
void overdraft_charge(const struct op *op);
/* For each block that has become clean. */
void overdraft_repay(struct client *client);

/* throttle.c */
/* Its guest has so many writes on their way to the disk that another would wait for long. */
bool is_disk_crowded(const struct client *client);
void throttle_init(struct client *client);
/* Call it when the pause may have become shorter. */
void throttle_review(struct client *client);
/* For a write that is done but not answered yet. If true, `then` will be called. */
bool throttle_pauses(struct op *op, op_step *then);

/* drain.c */
void drain_advance(struct client *client);

/* sweep.c */
void purge_begin(struct client *client, enum purge_kind kind);
/* Each does a turn's worth, and says whether there is more. */
bool purge_advance(struct client *client);
bool shrink_advance(struct client *client);

/* bins.c */
void bins_adopt(struct client *client, const struct client_plan *plan);
bool bins_contain(const struct client_plan *plan, uint64_t bin);
void bins_advance(struct client *client);

/* warmer.c */
void prefetcher_advance(struct client *client);
