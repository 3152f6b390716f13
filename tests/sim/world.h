/*
 * A rig with guests and a model of their disks. At a cut the world forks: the copy crashes,
 * recovers, is checked and may be cut again, and then the original goes on undisturbed.
 */
#pragma once

#include "model.h"
#include "rig.h"
#include "scenarios.h"
#include "tally.h"

#define SHALLOW_DEPTH 8U /* up to this, a run may also have a single request in flight */

struct guest_request {
    struct request request;
    struct world *world;
    unsigned client;
    bool busy;
    unsigned retries;
    uint32_t number;
    struct unit_range range;
    uint32_t *floors; /* as of the submission of a read or a flush */
    uint8_t *data;
};

struct read_result {
    struct unit_range range;
    uint32_t number;
    const uint32_t *floors; /* NULL for those of this moment */
    const uint8_t *data;
};

/* The clean blocks that a client had when it was detached. */
struct warm_set {
    struct clean_block *blocks;
    size_t count;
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
    bool is_refreshing, is_growing;
};

/* What is wrong with a mirror. Only one device may be at fault at a time. */
struct mirror_watch {
    bool has_suspect; /* that device has failed, rotted or been lost, so no other may be */
    unsigned suspect;
    bool is_away;    /* it was lost in the crash that led to this world */
    bool is_exposed; /* blocks from before the mirror was switched on may have one copy */
};

struct world {
    const struct scenario *scenario;
    struct tally *tally;
    uint64_t random;
    struct rig *rig;
    struct model models[RIG_CLIENTS];
    struct guest_request *requests;
    unsigned in_flight;
    uint64_t stream_ends[RIG_CLIENTS][2]; /* of reads and of writes */
    struct outcome drains[RIG_CLIENTS];
    enum backup_stage backup;
    struct frozen_disk frozen[RIG_CLIENTS];
    struct record_watch records[RIG_CLIENTS];
    struct guarded_disk guarded[RIG_CLIENTS];
    struct mirror_watch mirror;

    uint64_t cut_random; /* apart from the other, so that cuts do not change the run */
    uint64_t cut_one_in; /* 0: never */
    uint64_t cut_chances;
    unsigned crashes; /* that led to this world */
    enum crash last_crash;
    bool is_formatted, recovering, is_migrating;
    bool is_resizing, was_resizing; /* a cache device, now and at the last crash */

    /* These allow some errors from then on, but never wrong data. */
    bool ssd_failed, disk_failed[RIG_CLIENTS];
    bool has_rot, may_refuse_journal;
};

/* world.c; a broken promise ends the process with status 1. */
void world_run(uint64_t seed, struct tally *tally);
void world_cut(void *world);
/* False if the cache refused a journal that is damaged beyond repair. */
bool world_start(struct world *world);
void world_turn(struct world *world);
uint64_t world_disk_bytes(const struct world *world, unsigned client);
_Noreturn void world_fail(const struct world *world, const char *format, ...) PRINTF_LIKE(2);

/* guests.c */
void guests_work(struct world *world, unsigned requests);
/* No event comes meanwhile. */
void guests_work_alone(struct world *world, unsigned client, unsigned requests);
void guests_fill_disks(struct world *world);
uint64_t guests_choose_offset(struct world *world, unsigned client);
void guests_await_fewer_than(struct world *world, unsigned depth);
/* Waits for all that is in flight, and ends a backup. */
void guests_settle(struct world *world);
/* Of its whole disk. */
void guests_begin_zeroing(struct world *world, unsigned client);
void guests_flush(struct world *world, unsigned client);
void guests_free_request(struct guest_request *guest);

/* checks.c; all but the first need guests that have nothing in flight. */
void checks_data(struct world *world, unsigned client, const struct read_result *read);
/* False if the read failed with an excuse. */
bool checks_read(struct world *world, unsigned client, uint64_t offset, uint32_t length);
void checks_served(struct world *world);
/* After a drain the backing disk alone must hold everything, and hold it safely. */
void checks_drained(struct world *world);
/* After a crash the index may name a block whose slot was used again. Its first read must miss. */
bool checks_was_overwritten(const struct client *client, uint64_t number);
struct warm_set checks_list_warm(const struct world *world, unsigned client);
/* Each block of the set must be a hit. Frees the set, and gives the number of hits. */
uint64_t checks_warm(struct world *world, unsigned client, struct warm_set set);

/* events.c */
void events_maybe(struct world *world);
/* An error ends the process, unless a device has failed. */
bool events_succeeded(struct world *world, int result, const char *what);
/* The same for the result of a drain, which rotten blocks excuse too. */
bool events_drained(struct world *world, unsigned client, int result);
void events_begin_drain(struct world *world, unsigned client);
bool events_drain(struct world *world, unsigned client);
bool events_detach(struct world *world, unsigned client);
void events_restart(struct world *world, enum event event);

/* faults.c */
bool faults_may_strike(const struct world *world, unsigned client);
void faults_break_ssd(struct world *world);
void faults_toggle_disk(struct world *world, unsigned client);
void faults_lose_device(struct world *world);
void faults_heal_ssds(struct world *world);
void faults_heal_disks(struct world *world);
/* Whether that client's requests may fail or be slow. */
bool faults_excuse(const struct world *world, unsigned client);
bool faults_any(const struct world *world);

/* mirrors.c */
#define NO_DEVICE UINT_MAX
void mirrors_happen(struct world *world, unsigned client);
/* Whether the cache has to survive the loss of that device at this moment. */
bool mirrors_may_lose(struct world *world, unsigned device);
/* Prepares the world after a crash, before it recovers. `lost` is a device, or NO_DEVICE. */
void mirrors_inherit(const struct world *before, struct world *after, unsigned lost);
/* For a world that has recovered without a device. */
void mirrors_check_return(struct world *world);

/* servers.c */
/* The device for a guard. Closing it leaves the disk to the rig. */
struct device *servers_connect(struct world *world, unsigned client);
bool servers_may_lose(const struct world *world, unsigned client);
void servers_lose_writes(struct world *world, unsigned client);
/* Once the disks have healed, a resender must have left no loss behind. */
void servers_check_repaired(struct world *world);

/* rot.c */
void rot_blocks(struct world *world, unsigned client, bool dirty);
/* For a world that has not recovered yet. False if there was no journal to damage. */
bool rot_journal(struct world *world);
bool rot_journal_on(struct world *world, struct sim_disk *ssd);

/* saved_indexes.c */
/* Chooses whether the next start waits for the load. */
void saved_indexes_prepare(struct world *world);
void saved_indexes_await_load(struct world *world);
void saved_indexes_rot(struct world *world);
void saved_indexes_note_crash(struct world *before, struct world *after);
void saved_indexes_count_recovered(struct world *world);

/* version_1.c */
struct kept_blocks {
    struct entry *entries;
    size_t count;
};

bool version_1_has_room(const struct world *world);
/* What a clean stop would list. The caller frees the entries. */
struct kept_blocks version_1_list_blocks(const struct world *world);
/* For a cache that is not open. `kept` is NULL after a crash. */
void version_1_downgrade(struct world *world, const struct kept_blocks *kept);

/* freezes.c */
void freezes_toggle(struct world *world, unsigned client);
void freezes_advance(struct world *world);
void freezes_end(struct world *world);
void freezes_check_crash(const struct world *before, const struct world *after);
/* The time up to which a freeze may have held a request back. */
uint64_t freezes_excuse_until(const struct world *world, unsigned client, uint64_t submitted_ns);

/* guards.c */
/* Also makes this the world whose clock the guards read. */
void guards_install(struct world *world);
void guards_refresh(struct world *world, unsigned client);
/* Gives a stamp that has no bound on its time one, as the watch does. */
void guards_bound_time(struct world *world, unsigned client);
void guards_free(struct world *world);

/* growths.c */
void growths_cycle(struct world *world, unsigned client);

/* resizes.c */
void resizes_cycle(struct world *world);

/* records.c */
/* Empties a detached client's stamp, and waits for the commit. */
void records_forget_stamp(struct world *world, unsigned client);
void records_settle(struct world *world, unsigned client);
void records_change(struct world *world, unsigned client);
void records_check(const struct world *world, unsigned client);

/* releases.c */
/* The clean blocks of a detached client, which nothing will push out before they are read. */
struct warm_set releases_list_lasting(struct world *world, unsigned client);
void releases_cycle(struct world *world, unsigned client);
