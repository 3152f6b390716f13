/*
 * The sync and ordering rules that the promises rest on. Each always holds in the product. The
 * crash tests build the engine a second time, break one rule at a time, and must notice.
 */
#pragma once

#define RULES(X)                                                                                   \
    /* A write-back write is answered only once its record is in the journal. */                   \
    X(record_before_answer)                                                                        \
    /* A change to the disk is answered only once the journal has forgotten what it replaces. */   \
    X(clear_before_answer)                                                                         \
    /* A commit writes its records before it syncs. */                                             \
    X(record_before_sync)                                                                          \
    /* A commit syncs the devices that hold the journal. */                                        \
    X(commit_syncs_journal)                                                                        \
    /* A commit syncs the devices that hold its records' data. */                                  \
    X(commit_syncs_data)                                                                           \
    /* A slot is reused only after the record that freed it is committed. */                       \
    X(commit_before_reuse)                                                                         \
    /* A cleaned block is evicted only after the record of its cleaning is committed. */           \
    X(commit_before_evict)                                                                         \
    /* A superblock names a checkpoint only after that is committed. */                            \
    X(commit_before_root)                                                                          \
    /* Each copy of a superblock is synced before the next is written. */                          \
    X(root_is_synced)                                                                              \
    /* A guest's flush waits for the commit of its records. */                                     \
    X(flush_commits)                                                                               \
    /* A guest's flush also flushes the disk, if changes went there. */                            \
    X(flush_syncs_backing)                                                                         \
    /* An attach flushes what an earlier process left unflushed on the disk. */                    \
    X(attach_syncs_backing)                                                                        \
    /* A detach flushes the disk. */                                                               \
    X(detach_syncs_backing)                                                                        \
    /* The cleaner flushes the disk before a block counts as clean. */                             \
    X(cleaner_syncs_backing)                                                                       \
    /* The cleaner looks at its blocks again once it has waited for the lock on their range. */    \
    X(cleaner_rechecks_range)                                                                      \
    /* A change to the disk over dirty data is flushed before that data is forgotten. */           \
    X(bypass_syncs_backing)                                                                        \
    /* Overlapping writes reach the disk one after the other. */                                   \
    X(backing_writes_in_order)                                                                     \
    /* Overlapping requests run in the order of their arrival. */                                  \
    X(requests_in_order)                                                                           \
    /* Copies in memory are dropped before their block changes. */                                 \
    X(copies_go_before_change)                                                                     \
    /* A read-ahead leaves out the blocks that are being changed when it begins. */                \
    X(readahead_skips_changes)                                                                     \
    /* A read-ahead gives up the blocks that a change reaches meanwhile. */                        \
    X(readahead_yields_to_changes)                                                                 \
    /* Clean copies are dropped even if a change to the disk fails. */                             \
    X(failed_change_drops_copies)                                                                  \
    /* Each block that is read from a cache device is checked. */                                  \
    X(reads_check_data)                                                                            \
    /* No flush succeeds while the disk may lack an answered write. */                             \
    X(loss_stays_visible)                                                                          \
    /* Whoever awaits a client's record is woken only after its commit. */                         \
    X(record_commits_before_wake)                                                                  \
    /* A cold attach drops the clean blocks before it serves. */                                   \
    X(cold_attach_purges)                                                                          \
    /* An attach drops the clean blocks that were not confirmed. */                                \
    X(unconfirmed_blocks_go)                                                                       \
    /* A freeze writes the older dirty data back first. */                                         \
    X(freeze_cleans_first)                                                                         \
    /* A freeze waits for the changes that are on their way to the disk. */                        \
    X(freeze_awaits_changes)                                                                       \
    /* A freeze flushes the disk before it reports success. */                                     \
    X(freeze_syncs_backing)                                                                        \
    /* The cleaner leaves a frozen disk alone. */                                                  \
    X(freeze_rests_cleaner)                                                                        \
    /* No write reaches a frozen disk. */                                                          \
    X(freeze_bars_writes)                                                                          \
    /* No zero or trim reaches a frozen disk. */                                                   \
    X(freeze_bars_discards)                                                                        \
    /* The failure of a freeze is reported before the disk changes. */                             \
    X(freeze_fails_before_change)                                                                  \
    /* A change waits until a stamp that allows it is committed. */                                \
    X(stamp_precedes_change)                                                                       \
    /* A change waits until the stamp's bound on the file's time allows it. */                     \
    X(time_bound_precedes_change)                                                                  \
    /* A witness is read only after a flush has made its range durable. */                         \
    X(witness_waits_for_flush)                                                                     \
    /* A disk grows only after a stamp with no bound on the file's time is committed. */           \
    X(time_bound_goes_before_growth)                                                               \
    /* The commit that gives a record a new size drops the witnesses that move with it. */         \
    X(moved_witnesses_go_with_size)                                                                \
    /* A mirrored cache writes each dirty block to two devices before it answers. */               \
    X(dirty_blocks_are_mirrored)                                                                   \
    /* A commit syncs the devices that hold the second copies. */                                  \
    X(commit_syncs_copies)                                                                         \
    /* A second copy's slot is reused only after the record that freed it is committed. */         \
    X(commit_before_copy_reuse)                                                                    \
    /* A checkpoint names the second copies. */                                                    \
    X(checkpoint_lists_copies)                                                                     \
    /* A read that fails on one copy tries the other. */                                           \
    X(reads_try_both_copies)                                                                       \
    /* A mirrored record that was not committed counts if either copy matches. */                  \
    X(recovery_tries_both_copies)                                                                  \
    /* Recovery repairs a torn or outdated copy before the new log vouches for it. */              \
    X(recovery_repairs_copies)                                                                     \
    /* The rescue file learns which devices go on, so that one left behind is never believed. */   \
    X(rescue_names_survivors)                                                                      \
    /* A cache device shrinks only after the records that emptied its end are committed. */        \
    X(commit_before_shrink)                                                                        \
    /* No superblock names a log on a resized device before that device's own does. */             \
    X(resized_root_goes_first)                                                                     \
    /* A cache device's new size is relied on only after its superblocks have it. */               \
    X(geometry_before_use)                                                                         \
    /* Free slots are not handed out while a trim of them is in flight. */                         \
    X(trim_holds_slots)                                                                            \
    /* Recovery syncs the cache devices before it believes what it reads. */                       \
    X(recovery_syncs_first)                                                                        \
    /* A record that was not committed counts only if its data matches. */                         \
    X(recovery_checks_data)                                                                        \
    /* A new log has a new nonce, so that no old record can pass for one of its own. */            \
    X(new_log_new_nonce)                                                                           \
    /* A clean stop lists the clean blocks, so that the next start is warm. */                     \
    X(stop_lists_clean_blocks)                                                                     \
    /* A change waits until the journal has committed that its client is not settled. */           \
    X(unsettle_before_change)                                                                      \
    /* A client is settled only after the saved index has caught up with its changes. */           \
    X(index_before_settle)                                                                         \
    /* The saved index is believed only for a client that is settled. */                           \
    X(only_settled_is_loaded)                                                                      \
    /* Entries that a load refused are overruled before any client is settled. */                  \
    X(refused_entries_go)                                                                          \
    /* A load leaves out the blocks that have changed since the start. */                          \
    X(load_skips_changes)                                                                          \
    /* Pages behind a missing one are not believed, as that one may have overruled them. */        \
    X(load_stops_at_gap)                                                                           \
    /* A migration syncs the dirty blocks that it has moved before a record names them. */         \
    X(migration_syncs_moves)

#ifdef NBDCACHE_BREAKABLE_RULES
#define RULE_ENUMERATOR(name) RULE_##name,
enum rule {
    RULES(RULE_ENUMERATOR) RULE_NONE
};
extern enum rule broken_rule;
#define RULE(name) (broken_rule != RULE_##name)
#else
#define RULE(name) true
#endif
