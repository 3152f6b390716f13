#include "scenarios.h"

#include <string.h>

#include "common/bounds.h"

#define OPERATIONS                                                                                 \
    (EVENT_PLAN | EVENT_DRAIN | EVENT_REMOVE | EVENT_RESTART | EVENT_IDLE | EVENT_WARM |           \
     EVENT_FREEZE | EVENT_RELEASE | EVENT_RECORD)
#define GUARDED (EVENT_WITNESSES | EVENT_PLAN | EVENT_IDLE)
#define OR_DEFAULT(member, value) ((member) = (member) ? (member) : (value))

/* clang-format off */
static const struct scenario scenarios[] = {
    /* Short runs that are cut at every point. */
    {.name = "write-back, eviction and cleaning", .requests = 50, .cuts = CUT_EVERYWHERE},
    {.name = "policy switches and repartitioning", .requests = 60, .cuts = CUT_EVERYWHERE,
     .events = EVENT_PLAN | EVENT_DRAIN},
    {.name = "write-through", .requests = 20, .cuts = CUT_EVERYWHERE,
     .write_policy = WRITE_POLICY_WT, .discard_percent = 10},
    {.name = "trim and zero", .requests = 40, .cuts = CUT_EVERYWHERE, .discard_percent = 30},
    {.name = "journal wrap and checkpoints", .requests = 100, .cuts = CUT_EVERYWHERE,
     .flush_percent = 40},
    {.name = "client removal", .requests = 30, .cuts = CUT_EVERYWHERE, .events = EVENT_REMOVE},
    {.name = "stops and formatting", .requests = 30, .cuts = CUT_EVERYWHERE,
     .write_policy = WRITE_POLICY_WT, .flush_percent = 4, .events = EVENT_RESTART | EVENT_REFORMAT},
    {.name = "three cache devices", .requests = 40, .cuts = CUT_EVERYWHERE, .flush_percent = 15,
     .caches = 3},
    {.name = "the only device is resized", .requests = 50, .cuts = CUT_EVERYWHERE,
     .events = EVENT_LIVE_DEVICES},
    {.name = "disks grow", .requests = 30, .cuts = CUT_EVERYWHERE,
     .events = EVENT_GROWTH | EVENT_WITNESSES | EVENT_IDLE, .requests_per_event = 3},

    /* What operators do. */
    {.name = "long", .requests = 3000, .cuts = 150, .events = OPERATIONS | EVENT_REFORMAT},
    {.name = "long, rare flushes", .requests = 3000, .cuts = 150, .flush_percent = 1,
     .discard_percent = 2, .events = EVENT_PLAN, .caches = 2},
    {.name = "read-around, admission and bypass", .flush_percent = 4, .events = EVENT_PLAN},
    {.name = "writes overtake read-ahead", .discard_percent = 10, .has_streams = true,
     .write_policy = WRITE_POLICY_RO, .cache_bytes = 64 * KIB,
     .io_policy = {.readahead_bytes = 32 * KIB, .around_bytes = 64 * KIB}},
    /* The cache has room for everything, so no write goes around it for another reason. */
    {.name = "a gentle write-around", .requests = 1200, .cuts = 40, .has_streams = true,
     .events = EVENT_IDLE, .depth = 3, .request_bytes = 128 * KIB, .disk_bytes = 512 * KIB,
     .cache_bytes = 3 * MIB, .has_slow_ssds = true,
     .io_policy = {.bypass_bytes = 32 * KIB, .bypass_is_gentle = true, .around_bytes = 64 * KIB}},
    {.name = "warming from a hot set", .events = EVENT_WARM | EVENT_PLAN | EVENT_RESTART},
    {.name = "disks are released", .events = EVENT_RELEASE | EVENT_RECORD | EVENT_PLAN},
    {.name = "backups", .requests = 1500, .flush_percent = 4, .discard_percent = 12,
     .events = EVENT_FREEZE},
    {.name = "backups under any plan", .discard_percent = 10,
     .events = EVENT_FREEZE | EVENT_PLAN | EVENT_DRAIN, .caches = 2},
    {.name = "guarded disks", .requests = 1000, .write_policy = WRITE_POLICY_WT,
     .flush_percent = 15, .events = GUARDED | EVENT_RELEASE},
    {.name = "guarded disks, long", .requests = 1000, .events = EVENT_WITNESSES | OPERATIONS},
    {.name = "devices come and go", .requests = 150, .events = EVENT_DEVICES | EVENT_PLAN,
     .caches = 3},
    {.name = "devices change under load", .requests = 150,
     .events = EVENT_LIVE_DEVICES | EVENT_PLAN, .caches = 3},

    /* Cache devices that change size in place, and are trimmed. */
    {.name = "a device grows and shrinks", .requests = 20, .cuts = CUT_EVERYWHERE,
     .events = EVENT_RESIZE, .requests_per_event = 4, .disk_bytes = 128 * KIB},
    {.name = "devices grow and shrink, long", .events = EVENT_RESIZE | EVENT_PLAN | EVENT_RESTART |
     EVENT_IDLE | EVENT_REMOVE | EVENT_LIVE_DEVICES, .requests_per_event = 6, .caches = 3,
     .block_bytes = 8 * KIB, .trims_ssds = true},
    {.name = "devices grow and shrink, and a journal rots", .requests = 40, .cuts = 150,
     .events = EVENT_RESIZE, .requests_per_event = 2, .damage = DAMAGE_JOURNAL, .caches = 2},
    {.name = "devices grow and shrink, and one is missing", .requests = 20, .cuts = 40,
     .flush_percent = 1, .events = EVENT_RESIZE, .requests_per_event = 2,
     .damage = DAMAGE_MISSING, .caches = 2, .cache_bytes = 256 * KIB},
    {.name = "failing SSDs grow and shrink", .requests = 100,
     .events = EVENT_RESIZE | EVENT_SSD_FAULT | EVENT_RESTART, .requests_per_event = 5, .caches = 3,
     .trims_ssds = true},
    {.name = "a larger device grows and shrinks", .requests = 300, .cuts = 100,
     .events = EVENT_RESIZE, .requests_per_event = 10, .request_bytes = 128 * KIB,
     .disk_bytes = MIB, .cache_bytes = MIB},
    {.name = "a mirror grows and shrinks", .requests = 60, .cuts = 60, .events = EVENT_RESIZE,
     .requests_per_event = 4, .caches = 2, .is_mirrored = true, .trims_ssds = true},
    {.name = "a mirror of three grows and shrinks", .requests = 20, .cuts = 100,
     .events = EVENT_RESIZE, .requests_per_event = 2, .caches = 3, .is_mirrored = true},
    {.name = "free slots are trimmed", .requests = 200, .discard_percent = 20,
     .events = EVENT_IDLE | EVENT_REMOVE | EVENT_RESTART | EVENT_RESIZE, .cache_bytes = 512 * KIB,
     .has_slow_ssds = true, .trims_ssds = true},

    /* The saved index. In a cache with room for all, no stale block is overwritten by luck. */
    {.name = "the saved index lags", .requests = 100, .cuts = 200, .requests_per_event = 4,
     .events = EVENT_RESTART | EVENT_RELEASE | EVENT_IDLE, .write_policy = WRITE_POLICY_RO,
     .flush_percent = 4, .cache_bytes = 2 * MIB, .has_slow_ssds = true},
    {.name = "guests overtake the load of the index", .requests = 300, .requests_per_event = 10,
     .events = EVENT_RESTART | EVENT_RELEASE | EVENT_IDLE, .write_policy = WRITE_POLICY_RO,
     .cache_bytes = 2 * MIB, .has_large_index = true},
    {.name = "a large index on three devices", .requests = 600, .requests_per_event = 8,
     .events = (OPERATIONS & ~EVENT_FREEZE) | EVENT_LIVE_DEVICES, .caches = 3,
     .has_large_index = true},
    {.name = "a large index on devices that change size", .requests_per_event = 6,
     .events = EVENT_RESTART | EVENT_RELEASE | EVENT_IDLE | EVENT_RESIZE, .caches = 2,
     .has_large_index = true, .trims_ssds = true},
    {.name = "the saved index rots", .requests_per_event = 6,
     .events = EVENT_RESTART | EVENT_RELEASE | EVENT_IDLE, .write_policy = WRITE_POLICY_RO,
     .cache_bytes = 2 * MIB, .has_large_index = true, .has_rotten_index = true},

    /* Migrations, which are cut at every point. */
    {.name = "a stopped cache of version 1", .requests = 60, .cuts = 5, .events = EVENT_RESTART,
     .stops_as_version_1 = true},
    {.name = "a killed cache of version 1", .requests = 80, .cuts = 3, .damage = DAMAGE_VERSION_1},
    {.name = "three killed devices of version 1", .requests = 80, .cuts = 2,
     .damage = DAMAGE_VERSION_1, .caches = 3, .cache_bytes = 288 * KIB},

    /* Other shapes of caches and of requests. */
    {.name = "long, 16 KiB blocks", .requests = 1000, .events = OPERATIONS,
     .block_bytes = 16 * KIB},
    {.name = "long, 64 KiB blocks", .requests = 500, .events = OPERATIONS, .block_bytes = 64 * KIB},
    {.name = "unequal rings", .requests = 600, .flush_percent = 30,
     .events = EVENT_LIVE_DEVICES | EVENT_PLAN | EVENT_RESTART, .caches = 3,
     .block_bytes = 32 * KIB, .has_unequal_rings = true},
    {.name = "a ring of an odd size", .requests = 1500, .flush_percent = 20, .events = OPERATIONS,
     .has_unequal_rings = true},
    {.name = "deep queues", .requests = 2000, .events = EVENT_PLAN | EVENT_DRAIN,
     .requests_per_event = 100, .depth = 256},
    {.name = "six clients", .requests = 1500, .events = OPERATIONS, .caches = 2, .clients = 6,
     .depth = 24, .disk_bytes = 128 * KIB, .cache_bytes = 256 * KIB},
    {.name = "parts of sectors", .requests = 1000, .discard_percent = 10, .events = OPERATIONS,
     .unit_bytes = 16, .request_bytes = 6 * KIB, .disk_bytes = 64 * KIB + 208},
    {.name = "disks grow by parts of sectors", .discard_percent = 10,
     .events = EVENT_GROWTH | EVENT_DRAIN | EVENT_FREEZE | EVENT_RESTART | GUARDED,
     .requests_per_event = 5, .unit_bytes = 16, .request_bytes = 6 * KIB,
     .disk_bytes = 32 * KIB + 208, .block_bytes = 8 * KIB},
    {.name = "requests of several pieces", .requests = 60, .cuts = 8, .discard_percent = 15,
     .events = EVENT_PLAN, .request_bytes = 5 * MIB / 2, .disk_bytes = 3 * MIB},
    {.name = "large reads of scattered blocks", .requests = 1200, .events = EVENT_DRAIN,
     .requests_per_event = 100, .request_bytes = 256 * KIB, .write_bytes = 4 * KIB,
     .disk_bytes = 128 * KIB, .cache_bytes = 2 * MIB},

    /* Cache devices that fail. */
    {.name = "large reads of scattered blocks on failing SSDs", .events = EVENT_SSD_FAULT,
     .requests_per_event = 150, .caches = 2, .request_bytes = 256 * KIB, .write_bytes = 4 * KIB,
     .disk_bytes = 128 * KIB, .cache_bytes = 2 * MIB, .failed_sync_drops = true},
    {.name = "a failing SSD", .requests = 150,
     .events = EVENT_SSD_FAULT | EVENT_RESTART | EVENT_PLAN},
    {.name = "failing SSDs", .requests = 200, .events = EVENT_SSD_FAULT | OPERATIONS, .caches = 3},
    {.name = "backups on a failing SSD", .requests = 200, .discard_percent = 10,
     .events = EVENT_FREEZE | EVENT_SSD_FAULT, .caches = 2},
    {.name = "guarded disks, failing SSDs", .requests = 200, .events = GUARDED | EVENT_SSD_FAULT,
     .caches = 2},
    {.name = "disks grow on failing SSDs", .requests = 200,
     .events = EVENT_GROWTH | GUARDED | EVENT_SSD_FAULT, .caches = 2},
    {.name = "a failed sync drops writes", .requests = 200, .events = EVENT_SSD_FAULT | EVENT_PLAN,
     .failed_sync_drops = true},
    {.name = "failed syncs drop writes on three SSDs", .requests = 200,
     .events = EVENT_SSD_FAULT | EVENT_PLAN, .caches = 3, .failed_sync_drops = true},
    {.name = "a long checkpoint on failing SSDs", .requests = 150, .cuts = 10, .flush_percent = 20,
     .events = EVENT_SSD_FAULT, .requests_per_event = 30, .caches = 2, .disk_bytes = 9 * MIB / 2,
     .cache_bytes = 19 * MIB, .journal_bytes = MIB, .starts_dirty = true},
    {.name = "a device is missing", .events = EVENT_PLAN, .damage = DAMAGE_MISSING, .caches = 3},

    /* Rot. */
    {.name = "clean blocks rot", .events = EVENT_CLEAN_ROT | EVENT_PLAN | EVENT_RESTART,
     .caches = 2},
    {.name = "dirty blocks rot",
     .events = EVENT_DIRTY_ROT | EVENT_PLAN | EVENT_DRAIN | EVENT_RESTART, .block_bytes = 8 * KIB},
    {.name = "rotten devices are retired", .events = EVENT_DIRTY_ROT | EVENT_RETIRE,
     .requests_per_event = 8, .caches = 3},
    {.name = "one of two journals rots", .events = EVENT_PLAN | EVENT_RESTART,
     .damage = DAMAGE_JOURNAL, .caches = 2},
    {.name = "the only journal rots", .events = EVENT_PLAN | EVENT_RESTART,
     .damage = DAMAGE_JOURNAL},

    /* Mirrors. No error and no loss is excused, since only one device fails at a time. */
    {.name = "a mirror", .requests = 16, .cuts = CUT_EVERYWHERE, .flush_percent = 12, .caches = 2,
     .is_mirrored = true},
    {.name = "a mirror of three", .requests = 10, .cuts = CUT_EVERYWHERE, .flush_percent = 15,
     .caches = 3, .is_mirrored = true},
    {.name = "a mirror, long", .requests = 1500, .cuts = 25, .flush_percent = 20,
     .events = OPERATIONS, .caches = 2, .is_mirrored = true, .block_bytes = 8 * KIB},
    {.name = "a mirror of unequal devices", .requests = 600, .cuts = 25, .flush_percent = 3,
     .events = EVENT_PLAN | EVENT_MIRROR, .mirror_events = MIRROR_EVENT_REPLACE, .caches = 3,
     .has_unequal_rings = true, .is_mirrored = true},
    {.name = "a mirror is defragmented", .requests = 600, .cuts = 15, .caches = 2,
     .request_bytes = 256 * KIB, .write_bytes = 4 * KIB, .disk_bytes = 128 * KIB,
     .cache_bytes = 2 * MIB, .is_mirrored = true},
    {.name = "half of a mirror fails", .requests = 120, .cuts = 60, .flush_percent = 15,
     .events = EVENT_MIRROR, .mirror_events = MIRROR_EVENT_FAULT, .caches = 2, .is_mirrored = true},
    {.name = "a failed half is replaced", .requests = 300, .cuts = 40,
     .events = EVENT_MIRROR | EVENT_RESTART | EVENT_PLAN, .requests_per_event = 8,
     .mirror_events = MIRROR_EVENT_FAULT | MIRROR_EVENT_REPLACE, .caches = 2, .is_mirrored = true},
    {.name = "a third of a mirror fails", .requests = 200, .cuts = 40,
     .events = EVENT_MIRROR | EVENT_DRAIN, .caches = 3, .is_mirrored = true,
     .mirror_events = MIRROR_EVENT_FAULT | MIRROR_EVENT_REPLACE},
    {.name = "a mirror rots", .cuts = 40, .events = EVENT_MIRROR | EVENT_RESTART,
     .mirror_events = MIRROR_EVENT_ROT, .caches = 2, .is_mirrored = true},
    {.name = "guarded disks on half of a mirror", .requests = 200, .cuts = 20, .caches = 2,
     .events = EVENT_MIRROR | EVENT_RELEASE | EVENT_WARM | GUARDED, .is_mirrored = true,
     .mirror_events = MIRROR_EVENT_FAULT | MIRROR_EVENT_REPLACE},
    {.name = "a mirror is switched", .cuts = 40, .events = EVENT_MIRROR | EVENT_RESTART,
     .requests_per_event = 25, .mirror_events = MIRROR_EVENT_SWITCH, .caches = 2,
     .is_mirrored = true},
    /* Here more than one device fails, which excuses errors but no wrong data. */
    {.name = "all of a mirror fails", .requests = 200, .cuts = 40, .requests_per_event = 8,
     .events = EVENT_SSD_FAULT | EVENT_RETIRE | EVENT_FREEZE | EVENT_PLAN, .caches = 3,
     .is_mirrored = true, .failed_sync_drops = true},

    /* Where the mirror, resizes, trims and the load of the index meet. */
    {.name = "a mirror changes while its index loads", .requests = 200, .cuts = 25, .caches = 2,
     .events = EVENT_RESTART | EVENT_RELEASE | EVENT_IDLE | EVENT_RESIZE | EVENT_MIRROR,
     .mirror_events = MIRROR_EVENT_SWITCH, .requests_per_event = 4, .is_mirrored = true,
     .has_large_index = true, .trims_ssds = true},
    {.name = "a mirror fails while its index loads", .requests = 200, .cuts = 25, .caches = 3,
     .events = EVENT_RESTART | EVENT_RELEASE | EVENT_IDLE | EVENT_MIRROR, .requests_per_event = 4,
     .mirror_events = MIRROR_EVENT_FAULT | MIRROR_EVENT_REPLACE, .is_mirrored = true,
     .has_large_index = true, .trims_ssds = true},
    {.name = "SSDs fail while their index loads", .requests = 200, .cuts = 50, .caches = 3,
     .events = EVENT_RESTART | EVENT_RELEASE | EVENT_IDLE | EVENT_RESIZE | EVENT_SSD_FAULT,
     .requests_per_event = 4, .has_large_index = true, .trims_ssds = true,
     .failed_sync_drops = true},

    /* Backing disks that fail. */
    {.name = "failing disks", .discard_percent = 8,
     .events = EVENT_DISK_FAULT | EVENT_PLAN | EVENT_DRAIN | EVENT_IDLE, .clients = 3},
    {.name = "failing disks and SSDs", .discard_percent = 8,
     .events = EVENT_DISK_FAULT | EVENT_SSD_FAULT | EVENT_PLAN | EVENT_RESTART, .caches = 3,
     .block_bytes = 8 * KIB},
    {.name = "devices change while disks fail",
     .events = EVENT_LIVE_DEVICES | EVENT_DISK_FAULT | EVENT_PLAN, .caches = 3},
    {.name = "lost writes are sent again", .requests = 800, .write_policy = WRITE_POLICY_WT,
     .events = EVENT_SERVER_LOSS | EVENT_DRAIN | GUARDED, .requests_per_event = 6, .clients = 3,
     .resends = true},
    {.name = "lost writes are sent again to failing disks", .write_policy = WRITE_POLICY_WT,
     .events = EVENT_SERVER_LOSS | EVENT_DISK_FAULT | EVENT_WITNESSES | EVENT_PLAN,
     .requests_per_event = 6, .resends = true},
    {.name = "lost writes stay visible", .requests = 800, .write_policy = WRITE_POLICY_WT,
     .events = EVENT_SERVER_LOSS | EVENT_PLAN | EVENT_DRAIN, .clients = 4, .disk_bytes = 48 * KIB},
};
/* clang-format on */

unsigned scenario_count(void)
{
    return ARRAY_LENGTH(scenarios);
}

struct scenario scenario_for_seed(uint64_t seed)
{
    struct scenario scenario = scenarios[seed % ARRAY_LENGTH(scenarios)];
    OR_DEFAULT(scenario.requests, 400);
    OR_DEFAULT(scenario.cuts, 75);
    OR_DEFAULT(scenario.write_policy, WRITE_POLICY_WB);
    OR_DEFAULT(scenario.flush_percent, 8);
    OR_DEFAULT(scenario.discard_percent, 5);
    OR_DEFAULT(scenario.requests_per_event, 12);
    OR_DEFAULT(scenario.caches, 1);
    OR_DEFAULT(scenario.clients, 2);
    OR_DEFAULT(scenario.depth, 8);
    OR_DEFAULT(scenario.block_bytes, BLOCK_BYTES_MIN);
    OR_DEFAULT(scenario.unit_bytes, SECTOR_BYTES);
    OR_DEFAULT(scenario.request_bytes, 24 * KIB);
    OR_DEFAULT(scenario.disk_bytes, 256 * KIB);
    OR_DEFAULT(scenario.cache_bytes, scenario.disk_bytes * 3 / 4);
    return scenario;
}

uint64_t scenario_first_seed(const char *name)
{
    uint64_t seed = 0;
    while (seed < ARRAY_LENGTH(scenarios) && strcmp(scenarios[seed].name, name) != 0)
        seed++;
    INVARIANT(seed < ARRAY_LENGTH(scenarios));
    return seed;
}
