/*
 * The sync and ordering rules that the promises rest on. Each always holds in the product. The
 * crash tests build the engine a second time, break one rule at a time, and must notice.
 */
#pragma once

#define RULES(X)                                                                                   \
    X(record_before_answer)                                                                        \
    X(clear_before_answer)                                                                         \
    X(record_before_sync)                                                                          \
    X(commit_syncs_journal)                                                                        \
    X(commit_syncs_data)                                                                           \
    X(commit_before_reuse)                                                                         \
    X(commit_before_evict)                                                                         \
    X(commit_before_root)                                                                          \
    X(root_is_synced)                                                                              \
    X(flush_commits)                                                                               \
    X(flush_syncs_backing)                                                                         \
    X(attach_syncs_backing)                                                                        \
    X(detach_syncs_backing)                                                                        \
    X(cleaner_syncs_backing)                                                                       \
    X(bypass_syncs_backing)                                                                        \
    X(backing_writes_in_order)                                                                     \
    X(requests_in_order)                                                                           \
    X(copies_go_before_change)                                                                     \
    X(record_commits_before_wake)                                                                  \
    X(cold_attach_purges)                                                                          \
    X(unconfirmed_blocks_go)                                                                       \
    X(freeze_cleans_first)                                                                         \
    X(freeze_awaits_changes)                                                                       \
    X(freeze_syncs_backing)                                                                        \
    X(freeze_rests_cleaner)                                                                        \
    X(freeze_bars_writes)                                                                          \
    X(freeze_bars_discards)                                                                        \
    X(freeze_fails_before_change)                                                                  \
    X(stamp_precedes_change)                                                                       \
    X(witness_waits_for_flush)                                                                     \
    X(recovery_syncs_first)                                                                        \
    X(recovery_checks_data)                                                                        \
    X(new_log_new_nonce)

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
