/* Counts what the sweep has met. A count of zero after every scenario means that a check is idle.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define TALLIES(X)                                                                                 \
    X(process_deaths, "process deaths")                                                            \
    X(power_losses, "power losses")                                                                \
    X(power_after_death, "power losses after a death")                                             \
    X(in_recovery, "crashes in a recovery")                                                        \
    X(in_migration, "crashes in a migration")                                                      \
    X(while_loading, "crashes during the load of a saved index")                                   \
    X(kept_after_crash, "clean blocks kept through a crash")                                       \
    X(reloaded_after_crash, "blocks to reload after a crash")                                      \
    X(while_frozen, "crashes in a freeze")                                                         \
    X(in_growth, "crashes in a growth")                                                            \
    X(in_resize, "crashes while a cache device changes size")                                      \
    X(in_trim, "crashes while a cache device is trimmed")                                          \
    X(devices_grown, "cache devices grown")                                                        \
    X(devices_shrunk, "cache devices shrunk")                                                      \
    X(journals_moved, "journal areas moved in among the slots")                                    \
    X(journals_moved_down, "journal areas moved over emptied slots")                               \
    X(journals_moved_back, "journal areas moved back")                                             \
    X(blocks_moved, "blocks moved by a shrink")                                                    \
    X(warm_after_resize, "hits after a cache device grew")                                         \
    X(larger_than_recorded, "recoveries with a disk larger than its record")                       \
    X(with_long_checkpoint, "crashes with failing SSDs and over 2,048 dirty blocks")               \
    X(with_deep_queue, "crashes with more requests in flight than the engine admits")              \
    X(with_unequal_rings, "recoveries with unequal rings")                                         \
    X(with_missing_device, "recoveries with a device missing")                                     \
    X(mirror_absences, "recoveries of a mirror with a device absent")                              \
    X(mirror_wrecks, "recoveries of a mirror with a device unreadable or overwritten")             \
    X(mirror_journal_rots, "recoveries of a mirror with a rotten journal")                         \
    X(mirror_returns, "returns of an outdated device beside the others")                           \
    X(mirror_refusals, "returns of an outdated device alone, refused")                             \
    X(mirror_late_losses, "losses of a mirror's device after an earlier crash")                    \
    X(mirror_degraded, "crashes of a degraded mirror")                                             \
    X(mirror_catching_up, "crashes of a mirror with blocks that have one copy")                    \
    X(mirror_replacements, "failed devices of a mirror replaced")                                  \
    X(mirror_rotten_copies, "rotten copies of mirrored blocks")                                    \
    X(mirror_switches, "switches of the mirror with dirty blocks")                                 \
    X(checkpoints, "checkpoints")                                                                  \
    X(defragmented, "reads that defragmented their blocks")                                        \
    X(read_ahead, "blocks read ahead")                                                             \
    X(raced_read_ahead, "changes to blocks that were being read ahead")                            \
    X(gently_around, "blocks that went around the cache gently")                                   \
    X(witnesses, "witnesses matched")                                                              \
    X(time_bounds, "times of files within their bounds")                                           \
    X(partial_sectors, "changes to parts of sectors")                                              \
    X(split_requests, "requests of several pieces")                                                \
    X(refused_trims, "trims of disks that cannot trim")                                            \
    X(disk_errors, "requests failed by a backing disk")                                            \
    X(server_restarts, "restarts of a server with unflushed writes")                               \
    X(flushes_repaired, "flushes that succeeded at a retry")                                       \
    X(flushes_refused, "flushes that failed at every retry over lost writes")                      \
    X(same_readings, "sectors that read the same again")                                           \
    X(same_after_recovery, "of them after a recovery")                                             \
    X(warm_after_restart, "hits after a restart")                                                  \
    X(warm_after_release, "hits after a release")                                                  \
    X(warm_after_growth, "hits after a growth")                                                    \
    X(rotten_clean, "rotten clean blocks")                                                         \
    X(rotten_reads, "reads refused for rotten dirty blocks")                                       \
    X(retirements, "devices retired beside lost blocks")                                           \
    X(journals_survived, "rotten journals replaced by their copies")                               \
    X(journals_refused, "rotten journals refused")

#define TALLY_MEMBER(name, meaning) uint64_t name;
struct tally {
    TALLIES(TALLY_MEMBER)
};

uint64_t tally_points(const struct tally *tally);
void tally_print(const struct tally *tally);
/* The meaning of the first count that is zero, or NULL. */
const char *tally_first_gap(const struct tally *tally);
