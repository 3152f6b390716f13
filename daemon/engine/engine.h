/*
 * The cache engine, for the daemon, the offline tools, the simulator and the crash tests alike.
 * Call it from its loop's thread only. Callbacks come from the loop, never from the call itself.
 */
#pragma once

#include "common/plan/plan.h"
#include "engine/request.h"
#include "store/store.h"

struct engine;

enum placement_kind {
    PLACEMENT_ARA,
    PLACEMENT_LEAST_LOADED,
    PLACEMENT_ROUND_ROBIN,
    PLACEMENT_KINDS,
};

struct engine_settings {
    unsigned dirty_percent; /* of the space that a client can count on */
    uint64_t dirty_age_ns;  /* write-back starts early enough to keep data younger than this */
    unsigned error_limit;   /* errors after which a cache device takes no new data */
    uint64_t ram_bytes;
    bool ram_is_exclusive; /* a clean block is in RAM or on the SSD, not in both */
    bool is_scheduled;     /* by targets and weights, with moves in the spare time */
    bool is_mirrored;      /* dirty blocks and the journal are on two devices */
    enum placement_kind placement;
    struct amount write_budget; /* for the cache devices, a day; 0: none */
};

#define ENGINE_DEFAULT_SETTINGS                                                                    \
    ((struct engine_settings){.dirty_percent = 60,                                                 \
                              .dirty_age_ns = 600 * NS_PER_S,                                      \
                              .error_limit = 32,                                                   \
                              .is_scheduled = true,                                                \
                              .placement = PLACEMENT_LEAST_LOADED})

struct engine_params {
    struct store_params store; /* with `inspect`, clients cannot be attached */
    struct engine_settings settings;
    bool dataless;           /* never touch or check block data: requests and devices carry none */
    uint32_t trim_bytes;     /* free slots are trimmed in multiples of this; 0: never */
    bool never_awaits_index; /* treat the saved index as a large one, however small it is */

    /* Optional: sees each read and write as it is submitted. */
    void (*observe)(void *context, const struct sample *sample);
    /* Optional: sees each request of any type as it is submitted, unless it will be refused. */
    void (*trace)(void *context, const struct client *client, const struct request *request);
    void *observe_context;
};

/*
 * Recovers or formats the cache, turning the loop until it is done. Fails with -EMEDIUMTYPE for a
 * device that holds no cache and may not be formatted, -EPROTONOSUPPORT for a newer format, and
 * -EUCLEAN for a damaged journal.
 */
int engine_open(const struct engine_params *params, struct engine **opened, struct error *error);

/*
 * Commits, and saves the clean blocks of detached clients for a warm start, turning the loop
 * until it is done. Requests still in flight are never answered.
 */
int engine_close(struct engine *engine, struct error *error);

/* Writes nothing. No device may still be working on one of the engine's requests. */
void engine_free(struct engine *engine);

void engine_configure(struct engine *engine, const struct engine_settings *settings);

/* The size of a new single device that has room for exactly so much data. */
uint64_t engine_device_bytes_for(uint64_t data_bytes, uint32_t block_bytes);

enum cache_device_state {
    CACHE_DEVICE_ONLINE,
    CACHE_DEVICE_FAILED,
    CACHE_DEVICE_MISSING,
    CACHE_DEVICE_REMOVING,
};

struct cache_device_status {
    const struct device *device; /* NULL if missing */
    enum cache_device_state state;
    uint64_t size_bytes; /* as formatted */
    uint64_t capacity_bytes, used_bytes;
    uint64_t errors;
    uint64_t written_bytes; /* since it joined the cache, metadata included */
};

enum mirror_state {
    MIRROR_OFF,
    MIRROR_WHOLE,
    MIRROR_CATCHING_UP, /* new writes are mirrored, but some dirty blocks have one good copy */
    MIRROR_DEGRADED,    /* two devices are not to be had, so all writes go through */
};

struct engine_status {
    uint64_t cache_id;
    uint32_t block_bytes;
    uint64_t capacity_bytes; /* room for data on the devices that are online */
    uint64_t used_bytes, dirty_bytes, lost_bytes;
    uint64_t ssd_write_bytes; /* metadata included */
    uint64_t ram_bytes, ram_used_bytes;
    uint64_t write_budget_bytes, saved_budget_bytes;
    uint64_t purged_slots; /* the work of all purges */
    uint64_t checkpoints;
    bool was_formatted, was_stopped_cleanly;
    bool is_loading_index; /* so more blocks are cached than `used_bytes` says */
    enum journal_state journal;
    enum mirror_state mirror;
    uint64_t unmirrored_bytes; /* dirty data with one good copy; 0 if the mirror is off */
    unsigned device_count;
    struct cache_device_status devices[CACHE_DEVICES_MAX];
};

void engine_status(const struct engine *engine, struct engine_status *status);

/*
 * Clients. The cache remembers one, with its blocks, from client_create to client_forget, across
 * restarts. It is served only while a backing disk is attached.
 */

typedef void client_callback(void *context, int result);

/*
 * One change at a time. A new device is as struct newcomer says; in a cache with no room for it, it
 * takes a missing one's place. One that is removed is drained first, and stays if that fails.
 */
void engine_add_device(struct engine *engine, struct device *device, uint64_t generation,
                       client_callback *done, void *context);
/* As a removal, but unreadable dirty blocks do not stop it: the device then counts as missing. */
void engine_retire_device(struct engine *engine, const struct device *device, client_callback *done,
                          void *context);
void engine_remove_device(struct engine *engine, const struct device *device, client_callback *done,
                          void *context);

/*
 * Whether a device can take that size in place. -ERANGE if it has to be removed and added instead,
 * and -ENOSPC if the cache would have too many blocks.
 */
int engine_check_resize(const struct engine *engine, const struct device *device,
                        uint64_t size_bytes);
/*
 * A change like those above, which keeps the device's blocks as far as they fit. The device must
 * durably have both its old and its new size until it ends. It fails as a check or a removal does,
 * and the old size then stands. After a failure of the device itself, either size may.
 */
void engine_resize_device(struct engine *engine, const struct device *device, uint64_t size_bytes,
                          client_callback *done, void *context);

/* The next client by id; NULL gives the first. */
struct client *engine_next_client(const struct engine *engine, const struct client *previous);
struct client *engine_client_at(const struct engine *engine, uint16_t id);
struct client *engine_find_client(const struct engine *engine, const char *name);

int client_create(struct engine *engine, const struct disk_record *record, struct client **created,
                  struct error *error);
uint16_t client_id(const struct client *client);
const struct disk_record *client_record(const struct client *client);
void client_set_record(struct client *client, const struct disk_record *record);

/*
 * Wakes the waiter with 0 once the latest record is committed, or with an error if the journal
 * cannot be written. It never depends on a backing disk, and the client need not be attached.
 * The waiter's `mark` and `link` are the engine's meanwhile.
 */
void client_await_record(struct client *client, struct waiter *waiter);

/*
 * The caller vouches that the dirty blocks belong on this disk, and with `keep_clean` that it has
 * not changed. Takes the size from the device. Requests may follow at once, and are served when
 * the record is committed.
 */
void client_attach(struct client *client, struct device *backing, bool keep_clean);

struct clean_block {
    uint64_t block;
    uint64_t cache_id; /* this and the client's id seed the checksum */
    uint32_t checksum;
    uint16_t client;
    bool is_confirmed; /* for the caller to set */
};

/*
 * The blocks of a detached client that are whole, clean and within the size in its record, in
 * ascending order. The caller frees the list.
 */
struct clean_block *client_list_clean(const struct client *client, size_t *count);
/* Whether the cache holds these bytes for that block. Any thread may call it. */
bool clean_block_matches(const struct clean_block *block, const void *data, uint32_t block_bytes);
/* As client_attach, but of the clean data only the confirmed blocks stay. It copies the list. */
void client_attach_confirmed(struct client *client, struct device *backing,
                             const struct clean_block *blocks, size_t count);

/*
 * Finishes the requests in flight and flushes the backing disk. All that is cached stays, and so
 * does the plan. Gives an error as long as lost writes have not been reported to a guest's flush.
 */
void client_detach(struct client *client, client_callback *done, void *context);

/* Drops a detached client and its blocks, DIRTY ONES TOO. It is freed before `done` is called. */
void client_forget(struct client *client, client_callback *done, void *context);

/* Writes, zeroes and trims are then answered with -EROFS. Dirty blocks are still written back. */
void client_set_read_only(struct client *client, bool is_read_only);

/* Copies the plan. Until the first, a client has CLIENT_DEFAULT_PLAN. */
void client_set_plan(struct client *client, const struct client_plan *plan);

/*
 * Writes every dirty block back and flushes, while new writes go through so that it ends. Gives 0,
 * the backing disk's error after a few tries, -EBADMSG if only lost blocks are left, or
 * -ECANCELED on a detach. One at a time, on an attached client. It waits for a freeze to end.
 */
void client_drain(struct client *client, client_callback *done, void *context);

/* The longest that a freeze keeps a writer waiting. */
#define FREEZE_PATIENCE_NS (3 * NS_PER_S)

/* New writes go through until the freeze, a thaw or a detach, so a drain leaves nothing dirty. */
void client_prepare_freeze(struct client *client);

/*
 * Makes the backing disk hold every write answered before this call and none submitted after it,
 * flushes it, and calls `changed` with 0. The disk then holds still until the thaw, and with
 * `may_dirty` writes become dirty blocks. Clients frozen in one turn share the instant. A detached
 * client can be frozen too, and stays so when it is attached. One freeze at a time.
 *
 * A freeze that fails, before that call or after it, thaws by itself and calls `changed` with the
 * cause before the disk changes:
 *
 *   -ENOSPC     a writer has waited FREEZE_PATIENCE_NS for room in the cache
 *   -EPERM      it has waited because the client may have no dirty data
 *   -ETIMEDOUT  it has waited for older dirty data to be written back
 *   -EIO        the SSD or the backing disk failed
 *   -ENOTCONN   the client is detached and has dirty data
 *   -ECANCELED  the client is being detached or forgotten
 */
void client_freeze(struct client *client, bool may_dirty, client_callback *changed, void *context);

/* Allowed at any time. No call of `changed` follows it. */
void client_thaw(struct client *client);

/* The most ranges that may wait to be loaded for a client. */
#define WARM_RANGES_MAX (1U << 20)

/*
 * Has an attached client load these ranges from its disk, after those that wait, in the time that
 * guests leave. It gives up once it pushes out its own blocks. -E2BIG if too many would wait.
 */
int client_warm(struct client *client, const struct byte_range *ranges, size_t count);
void client_cancel_warming(struct client *client);

/* The age is in ticks since the last use, of which a filling of the cache has many. */
typedef void cached_visitor(void *context, struct byte_range range, unsigned age);

/* Shows a turn's worth of what a client has cached. The cursor starts at 0. False at the end. */
bool client_walk_cached(const struct client *client, uint64_t *cursor, cached_visitor *visit,
                        void *context);

struct client_status {
    struct client_plan plan;
    enum write_policy write_policy; /* in force */
    bool draining;
    bool is_frozen; /* from client_freeze to the thaw */
    uint64_t used_bytes, ram_used_bytes;
    uint64_t dirty_bytes;      /* whole blocks, lost ones included */
    uint64_t lost_bytes;       /* dirty blocks that cannot be read back */
    uint64_t lost_write_bytes; /* that the disk may have lost; see client_accept_loss */
    uint64_t dirty_age_ns;     /* no dirty data is older */
    uint64_t warming_bytes;    /* still to be loaded */
    int backing_error;         /* of the last write-back or flush, until one succeeds */
    struct client_counters counters;
    struct disk_fit disk_fit;
};

/*
 * Once the disk may have lost answered writes, each flush and detach fails, and a drain gives
 * -EBADMSG, until the guest has written those ranges again or the loss is accepted.
 */
void client_accept_loss(struct client *client);
/* For a loss that an earlier process left, somewhere on the disk. Only the first attach takes it.
 */
void client_recall_loss(struct client *client);

void client_status(const struct client *client, struct client_status *status);

/* The first dirty range, or lost range, that starts at or after `offset`. */
bool client_next_dirty(const struct client *client, uint64_t offset, struct byte_range *range);
bool client_next_lost(const struct client *client, uint64_t offset, struct byte_range *range);
/* Moves `offset` on to the first dirty sector of the next dirty block. It walks no range. */
bool client_next_dirty_block(const struct client *client, uint64_t *offset);

/* Recounts every slot, for tests. NULL if all is well; otherwise the condition that is broken. */
const char *engine_audit(const struct engine *engine);

struct verify_report {
    uint64_t checked_blocks, total_blocks;
    uint64_t bad_clean_blocks, bad_dirty_blocks;
    uint64_t bad_copies; /* of dirty blocks whose other copy is good */
};

/*
 * Reads every cached block against its checksum, turning the loop; no client may be attached.
 * Afterwards client_next_lost lists exactly the bad dirty ones. `progress` is optional.
 */
void engine_verify(struct engine *engine, struct verify_report *report,
                   void (*progress)(const struct verify_report *report, void *context),
                   void *context);
