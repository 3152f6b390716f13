/*
 * A client: one guest's disk, with its cached blocks and the parts that work on them.
 *
 *                 client_attach             client_drain
 *      DETACHED ---------------> SERVING ---------------> DRAINING
 *       |   ^                     |   ^                      | nothing is dirty
 *       |   |       client_detach |   |  the drain ends      v
 *       |   |                     |   +---------------- DRAIN_SYNCING
 *       |   |                     v
 *       |   |                 DETACHING    (client_detach also leads here from a drain)
 *       |   |                     | no request is left
 *       |   |                     v
 *       |   +-------------- DETACH_SYNCING
 *       v client_forget
 *      FORGETTING --the journal has its record--> FORGOTTEN --that is committed--> freed
 *
 * A drain that fails returns to SERVING, and a forget that fails to DETACHED. A client has a
 * backing disk exactly in the states from SERVING to DETACH_SYNCING. A freeze can come in any
 * state, so it has stages of its own in barrier.h.
 *
 * As in struct engine, each member is written only by the file that its comment names.
 */
#pragma once

#include "engine/base/arena.h"
#include "engine/base/block_set.h"
#include "engine/core/barrier.h"
#include "engine/core/cache.h"

enum client_state {
    CLIENT_DETACHED,
    CLIENT_SERVING,
    CLIENT_DRAINING,
    CLIENT_DRAIN_SYNCING,
    CLIENT_DETACHING,
    CLIENT_DETACH_SYNCING,
    CLIENT_FORGETTING,
    CLIENT_FORGOTTEN,
};

/* Slots that are taken and not mapped yet. */
struct reservation {
    uint64_t blocks; /* by which the client will grow */
    uint64_t dirty;  /* that will be journalled */
};

/* How far the cleaner is, for the parts that depend on its pace. */
struct cleaner_progress {
    bool is_busy;            /* with a batch */
    unsigned batch_count;    /* blocks of that batch which the disk has */
    unsigned failed_batches; /* in a row */
    uint64_t cursor, passes; /* a pass runs over the dirty blocks by address */
    uint64_t oldest_ns;      /* no dirty data is older */
};

enum purge_kind {
    PURGE_NONE,
    PURGE_OUTSIDE_BINS,
    PURGE_CLEAN, /* requests wait for this one and the next */
    PURGE_ALL,
};

struct purge {
    enum purge_kind kind;
    bool reloads;        /* what it drops is loaded from the disk again */
    uint64_t count;      /* clean data that was read under another count may be stale */
    void *spared_blocks; /* a Judy1 set of those that the running PURGE_CLEAN keeps */
};

struct client {
    /* client/life.c */
    struct engine *engine;
    struct list link;
    uint16_t id;
    struct device *backing;
    bool was_attached; /* since the cache was opened */

    enum client_state state;            /* client_enter */
    struct client_plan plan;            /* client/plan.c */
    struct disk_record record;          /* durability/journal.c */
    struct reservation reserved;        /* space/reserve.c */
    struct cleaner_progress cleaning;   /* background/cleaner.c */
    struct purge purge;                 /* background/purge.c */
    struct list locks, backing_locks;   /* op/locks.c */
    struct list readaheads;             /* path/readahead.c */
    struct byte_range failed_readahead; /* the latest */
    struct block_set
        changed_while_loading; /* path/dispatch.c; the load of the saved index empties it */
    bool was_recovered,
        is_index_believed; /* saved/loader.c: it was known, and settled, at the start */

    /* Every part reports here. */
    struct client_counters counters;
    struct log_limit log_limit;
    int backing_error; /* of the last write-back or flush */

    struct block_map map;
    struct evictor evictor;
    struct barrier barrier;
    struct seen seen_once; /* blocks that were read and not admitted */
    struct arena arena;    /* the buffers of its requests */
    struct port *port;
    struct client_journal *journal;
    struct flusher *flusher;
    struct ram *ram;
    struct overdraft *overdraft;
    struct throttle *throttle;
    struct bypass *bypass;
    struct space_line *space_line;
    struct dispatcher *dispatcher;
    struct cleaner *cleaner;
    struct drain *drain;
    struct freezer *freezer;
    struct demoter *demoter;
    struct bin_loader *bin_loader;
    struct prefetcher *prefetcher;
    struct life *life;
};

/* The only way to change the state. It asserts that the chart has that step. */
void client_enter(struct client *client, enum client_state state);

static inline struct client *client_of(struct list *node)
{
    return CONTAINER_OF(node, struct client, link);
}

static inline bool client_is_draining(const struct client *client)
{
    return client->state == CLIENT_DRAINING || client->state == CLIENT_DRAIN_SYNCING;
}

/* It is being detached or forgotten. */
static inline bool client_is_leaving(const struct client *client)
{
    return client->state >= CLIENT_DETACHING;
}

/* Its clean blocks are being dropped, and must not be believed meanwhile. */
static inline bool client_is_purging(const struct client *client)
{
    return client->purge.kind >= PURGE_CLEAN;
}

/* Waiting for the cleaner would give a writer room. */
static inline bool cleaner_can_help(const struct client *client)
{
    return client->cleaning.failed_batches == 0 && !barrier_rests_cleaner(&client->barrier) &&
           (client->map.dirty > client->map.lost || client->cleaning.is_busy);
}
