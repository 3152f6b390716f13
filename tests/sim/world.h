/*
 * A rig with guests and a model of their disks. At a cut the world forks: the copy crashes,
 * recovers, is checked and may be cut again, and then the original goes on undisturbed.
 */
#pragma once

#include "model.h"
#include "rig.h"

#define WORLD_CLIENTS 2U
#define WORLD_DEPTH 8U /* requests in flight */

enum event {
    EVENT_PLAN = 1 << 0,    /* a policy switch or a repartition */
    EVENT_DRAIN = 1 << 1,   /* under load */
    EVENT_REMOVE = 1 << 2,  /* a client leaves, and comes back as a new one */
    EVENT_RESTART = 1 << 3, /* a clean stop, with dirty data or without */
    EVENT_REFORMAT = 1 << 4,
    EVENT_IDLE = 1 << 5,    /* long enough for every timer */
    EVENT_DEVICES = 1 << 6, /* a cache device is added or removed */
    EVENT_SSD_FAULT = 1 << 7,
    EVENT_LIVE_DEVICES = 1 << 8, /* the same, under load */
    EVENT_WARM = 1 << 9,         /* a client loads ranges, some of them beyond its disk */
    EVENT_FREEZE = 1 << 10,      /* a backup begins or ends */
    EVENT_RELEASE = 1 << 11,     /* a client is detached and attached again */
    EVENT_RECORD = 1 << 12,      /* a client's record changes */
    EVENT_WITNESSES = 1 << 13,   /* the disks have guards, and one reads its witnesses anew */
};

struct scenario {
    const char *name;
    unsigned requests;
    unsigned cut_one_in; /* 1: at every device write and flush, and every answer */
    enum write_policy write_policy;
    unsigned flush_percent, discard_percent;
    unsigned events;
    unsigned caches;
    uint32_t block_bytes;
};

struct tally {
    uint64_t process_deaths, power_losses;
    uint64_t power_after_death, in_recovery, while_frozen; /* among those */
    uint64_t checkpoints, witnesses;
};

struct guest_request {
    struct request request;
    struct world *world;
    unsigned client;
    bool busy;
    uint32_t change;
    uint32_t answered_before[MODEL_SECTORS];
    uint8_t *data;
};

enum backup_stage {
    BACKUP_NONE,
    BACKUP_DRAINING,
    BACKUP_COPYING,
};

struct frozen_disk {
    struct world *world;
    bool is_named, is_frozen;
    uint64_t instant_ns, thawed_ns;
    struct model model; /* as of the instant */
    uint8_t *image;     /* while the disk has to hold still */
    uint64_t writes;    /* that the disk had been sent by then */
};

struct record_watch {
    struct waiter waiter;
    struct world *world;
    bool is_waiting;
    unsigned long version, committed;
};

struct guarded_disk {
    struct world *world;
    struct guard *guard;
    struct waiter refresh;
    bool is_refreshing;
};

struct world {
    const struct scenario *scenario;
    struct tally *tally;
    uint64_t seed, random;
    struct rig *rig;
    struct model models[WORLD_CLIENTS];
    struct guest_request requests[WORLD_DEPTH];
    unsigned in_flight;
    struct outcome drains[WORLD_CLIENTS];
    enum backup_stage backup;
    struct frozen_disk frozen[WORLD_CLIENTS];
    struct record_watch records[WORLD_CLIENTS];
    struct guarded_disk guarded[WORLD_CLIENTS];

    unsigned crashes; /* that led to this world */
    enum crash last_crash;
    bool recovering;
    bool ssd_failed; /* errors are allowed from then on, but never wrong data */
};

/* world.c; a broken promise ends the process with status 1. */
void world_run(const struct scenario *scenario, uint64_t seed, struct tally *tally);
void world_cut(void *world);
void world_start(struct world *world);
uint64_t world_sectors(const struct world *world, unsigned client);
_Noreturn void world_fail(const struct world *world, const char *format, ...) PRINTF_LIKE(2);

/* guests.c */
void guests_work(struct world *world, unsigned requests);
/* No event comes meanwhile. */
void guests_work_alone(struct world *world, unsigned client, unsigned requests);
uint64_t guests_choose_sector(struct world *world, unsigned client);
/* Waits for all that is in flight, and ends a backup. */
void guests_settle(struct world *world);
void guests_flush(struct world *world, unsigned client);
void guests_check(struct world *world, unsigned client, uint64_t first, uint64_t count,
                  const uint32_t *oldest, const uint8_t *data);

/* events.c */
void events_maybe(struct world *world);
/* An error ends the process, unless an SSD has failed. */
bool events_succeeded(struct world *world, int result, const char *what);
void events_begin_drain(struct world *world, unsigned client);
bool events_drain(struct world *world, unsigned client);
bool events_detach(struct world *world, unsigned client);

/* freezes.c */
void freezes_toggle(struct world *world, unsigned client);
void freezes_advance(struct world *world);
void freezes_end(struct world *world);
void freezes_check_crash(const struct world *before, const struct world *after);
/* The time up to which a freeze may have held a request back. */
uint64_t freezes_excuse_until(const struct world *world, unsigned client, uint64_t submitted_ns);

/* guards.c */
void guards_install(struct world *world);
void guards_refresh(struct world *world, unsigned client);
void guards_free(struct world *world);

/* records.c */
/* Empties a detached client's stamp, and waits for the commit. */
void records_forget_stamp(struct world *world, unsigned client);
void records_settle(struct world *world, unsigned client);
void records_change(struct world *world, unsigned client);
void records_check(const struct world *world, unsigned client);

/* releases.c */
void releases_cycle(struct world *world, unsigned client);
