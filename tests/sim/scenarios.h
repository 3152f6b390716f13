/* The workloads of the crash sweep. A seed runs the scenario at its remainder in the table. */
#pragma once

#include <limits.h>

#include "common/plan/plan.h"

#define CUT_EVERYWHERE UINT_MAX /* at every device write and flush, and every answer */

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
    EVENT_DISK_FAULT = 1 << 14,  /* a backing disk begins to fail, or heals */
    EVENT_CLEAN_ROT = 1 << 15,   /* the slots of some clean blocks are damaged */
    EVENT_DIRTY_ROT = 1 << 16,
    EVENT_SERVER_LOSS = 1 << 17, /* a backing disk drops its unflushed writes */
    EVENT_RETIRE = 1 << 18,      /* a cache device leaves for good, with whatever is unreadable */
    EVENT_GROWTH = 1 << 19,      /* a disk grows under its guard; it needs EVENT_WITNESSES */
    EVENT_MIRROR = 1 << 20,      /* one of the scenario's `mirror_events` */
    EVENT_RESIZE = 1 << 21,      /* a cache device grows or shrinks in place */
};

#define EVENT_KINDS 22U

enum mirror_event {
    MIRROR_EVENT_FAULT = 1 << 0,   /* one device fails, and always the same */
    MIRROR_EVENT_ROT = 1 << 1,     /* copies of dirty blocks rot, on one device at a time */
    MIRROR_EVENT_SWITCH = 1 << 2,  /* the mirror is switched off or on */
    MIRROR_EVENT_REPLACE = 1 << 3, /* a device leaves and joins again, empty */
};

#define MIRROR_EVENT_KINDS 4U

/* What the first crash does to the cache devices, beside cutting their writes short. */
enum damage {
    DAMAGE_NONE,
    DAMAGE_VERSION_1, /* they turn out to be of the earlier format */
    DAMAGE_JOURNAL,   /* one copy of the journal rots */
    DAMAGE_MISSING,   /* one device is gone until the next crash */
};

/* A zero stands for the default in scenarios.c. */
struct scenario {
    const char *name;
    unsigned requests;
    unsigned cuts; /* about so many, spread over the run */
    enum write_policy write_policy;
    unsigned flush_percent, discard_percent;
    unsigned events, requests_per_event;
    enum damage damage;
    bool is_mirrored; /* and each crash is also tried with the loss of each device */
    unsigned mirror_events;
    unsigned caches, clients;
    unsigned depth; /* the most requests in flight */
    uint32_t block_bytes;
    uint32_t unit_bytes;    /* every request is a multiple of this */
    uint32_t request_bytes; /* the longest */
    uint32_t write_bytes;   /* the longest write, if that is shorter */
    uint64_t disk_bytes;
    uint64_t cache_bytes; /* for data, on all devices together */
    uint64_t journal_bytes;
    struct io_policy io_policy; /* until the first EVENT_PLAN */
    bool has_unequal_rings;
    bool trims_ssds;
    bool has_large_index;  /* no start waits for it, and no stop writes it anew */
    bool has_rotten_index; /* a page of it rots at each EVENT_IDLE */
    bool stops_as_version_1;
    bool has_streams;       /* most reads and writes go on from the last; client 0 never flushes */
    bool has_slow_ssds;     /* slower than the disks */
    bool starts_dirty;      /* the guests first write their whole disks, and an SSD fails */
    bool resends;           /* a resender stands between each guard and its disk */
    bool failed_sync_drops; /* an SSD whose flush fails loses what was not flushed */
};

unsigned scenario_count(void);
/* With the defaults filled in. */
struct scenario scenario_for_seed(uint64_t seed);
/* The lowest seed that runs the scenario of that name, which must exist. */
uint64_t scenario_first_seed(const char *name);
