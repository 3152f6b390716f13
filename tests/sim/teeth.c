#include "teeth.h"

#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "store/rules.h"
#include "world.h"

#define HINTED_POINTS 20000U
#define SEARCH_POINTS 200000U

enum rule broken_rule = RULE_NONE;

#define RULE_NAME(name) #name,
static const char *const rule_names[] = {RULES(RULE_NAME)};

/* The scenario to try first. A hint only saves time: without one, all scenarios are searched. */
static const char *const hints[RULE_NONE] = {
    [RULE_commit_syncs_data] = "three cache devices",
    [RULE_commit_before_evict] = "long, rare flushes",
    [RULE_commit_before_root] = "journal wrap and checkpoints",
    [RULE_root_is_synced] = "three cache devices",
    [RULE_flush_syncs_backing] = "write-through",
    [RULE_attach_syncs_backing] = "write-through",
    [RULE_detach_syncs_backing] = "disks are released",
    [RULE_cleaner_rechecks_range] = "deep queues",
    [RULE_backing_writes_in_order] = "deep queues",
    [RULE_requests_in_order] = "deep queues",
    [RULE_copies_go_before_change] = "read-around, admission and bypass",
    [RULE_readahead_skips_changes] = "writes overtake read-ahead",
    [RULE_readahead_yields_to_changes] = "writes overtake read-ahead",
    [RULE_failed_change_drops_copies] = "failing disks",
    [RULE_reads_check_data] = "clean blocks rot",
    [RULE_loss_stays_visible] = "lost writes stay visible",
    [RULE_record_commits_before_wake] = "disks are released",
    [RULE_cold_attach_purges] = "disks are released",
    [RULE_unconfirmed_blocks_go] = "disks are released",
    [RULE_freeze_cleans_first] = "backups",
    [RULE_freeze_awaits_changes] = "backups",
    [RULE_freeze_syncs_backing] = "backups",
    [RULE_freeze_rests_cleaner] = "backups",
    [RULE_freeze_bars_writes] = "backups",
    [RULE_freeze_bars_discards] = "backups",
    [RULE_freeze_fails_before_change] = "backups on a failing SSD",
    [RULE_stamp_precedes_change] = "guarded disks",
    [RULE_time_bound_precedes_change] = "guarded disks",
    [RULE_witness_waits_for_flush] = "guarded disks",
    [RULE_time_bound_goes_before_growth] = "disks grow",
    [RULE_moved_witnesses_go_with_size] = "disks grow",
    [RULE_dirty_blocks_are_mirrored] = "a mirror",
    [RULE_commit_syncs_copies] = "a mirror of three",
    [RULE_commit_before_copy_reuse] = "a mirror",
    [RULE_checkpoint_lists_copies] = "a mirror, long",
    [RULE_reads_try_both_copies] = "a mirror rots",
    [RULE_recovery_tries_both_copies] = "half of a mirror fails",
    [RULE_recovery_repairs_copies] = "a mirror",
    [RULE_rescue_names_survivors] = "a mirror",
    [RULE_commit_before_shrink] = "devices grow and shrink, and one is missing",
    [RULE_resized_root_goes_first] = "devices grow and shrink, and a journal rots",
    [RULE_geometry_before_use] = "a device grows and shrinks",
    [RULE_trim_holds_slots] = "free slots are trimmed",
    [RULE_recovery_syncs_first] = "three cache devices",
    [RULE_unsettle_before_change] = "the saved index lags",
    [RULE_index_before_settle] = "guests overtake the load of the index",
    [RULE_only_settled_is_loaded] = "the saved index lags",
    [RULE_refused_entries_go] = "guests overtake the load of the index",
    [RULE_load_skips_changes] = "guests overtake the load of the index",
    [RULE_load_stops_at_gap] = "the saved index rots",
    [RULE_migration_syncs_moves] = "three killed devices of version 1",
    [RULE_stop_lists_clean_blocks] = "warming from a hot set",
};

static void run_seeds(uint64_t seed, uint64_t step, uint64_t points)
{
    for (struct tally tally = {0}; tally_points(&tally) < points; seed += step)
        world_run(seed, &tally);
}

static bool breaking_is_noticed(enum rule rule)
{
    printf("without %s:\n", rule_names[rule]);
    fflush(stdout);
    pid_t child = fork();
    if (child == 0) {
        dup2(STDOUT_FILENO, STDERR_FILENO);
        broken_rule = rule;
        if (hints[rule])
            run_seeds(scenario_first_seed(hints[rule]), scenario_count(), HINTED_POINTS);
        run_seeds(0, 1, SEARCH_POINTS);
        _exit(0);
    }
    int status = 0;
    return waitpid(child, &status, 0) == child && status != 0;
}

bool teeth_test(const char *only)
{
    unsigned tried = 0, noticed = 0;
    for (enum rule rule = 0; rule < RULE_NONE; rule++) {
        if (only && strcmp(only, rule_names[rule]) != 0)
            continue;
        /* In the child, a hint that names no scenario would pass for a noticed fault. */
        if (hints[rule])
            scenario_first_seed(hints[rule]);
        tried++;
        if (breaking_is_noticed(rule))
            noticed++;
        else
            printf("NOT NOTICED\n");
    }
    printf("%u of %u broken rules were noticed\n", noticed, tried);
    return tried > 0 && noticed == tried;
}
