/* Crashes the engine at many points and checks the promises after each. See docs/durability.md. */
#include <inttypes.h>
#include <limits.h>
#include <malloc.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/log.h"
#include "store/rules.h"
#include "world.h"

#define TEETH_POINTS 200000U
#define WB WRITE_POLICY_WB
#define OPERATIONS                                                                                 \
    (EVENT_PLAN | EVENT_DRAIN | EVENT_REMOVE | EVENT_RESTART | EVENT_IDLE | EVENT_WARM |           \
     EVENT_FREEZE | EVENT_RELEASE | EVENT_RECORD)
#define GUARDED (EVENT_WITNESSES | EVENT_PLAN | EVENT_IDLE)

enum rule broken_rule = RULE_NONE;

#define RULE_NAME(name) #name,
static const char *const rule_names[] = {RULES(RULE_NAME)};

/* Name, requests, cut one in, policy, flush %, discard %, events, cache devices, block size. */
static const struct scenario scenarios[] = {
    {"write-back, eviction and cleaning", 50, 1, WB, 8, 0, 0, 1, 4096},
    {"backups", 1500, 64, WB, 4, 12, EVENT_FREEZE, 1, 4096},
    {"disks are released", 300, 24, WB, 6, 5, EVENT_RELEASE | EVENT_RECORD | EVENT_PLAN, 1, 4096},
    {"guarded disks", 1000, 32, WRITE_POLICY_WT, 15, 5, GUARDED | EVENT_RELEASE, 1, 4096},
    {"policy switches and repartitioning", 60, 1, WB, 8, 5, EVENT_PLAN | EVENT_DRAIN, 1, 4096},
    {"write-through", 20, 1, WRITE_POLICY_WT, 10, 10, 0, 1, 4096},
    {"trim and zero", 40, 1, WB, 10, 30, 0, 1, 4096},
    {"journal wrap and checkpoints", 100, 1, WB, 40, 0, 0, 1, 4096},
    {"client removal", 30, 1, WB, 8, 5, EVENT_REMOVE, 1, 4096},
    {"stops and formatting", 30, 1, WRITE_POLICY_WT, 4, 5, EVENT_RESTART | EVENT_REFORMAT, 1, 4096},
    {"three cache devices", 40, 1, WB, 15, 5, 0, 3, 4096},
    {"devices come and go", 150, 8, WB, 10, 5, EVENT_DEVICES | EVENT_PLAN, 3, 4096},
    {"a failing SSD", 150, 4, WB, 10, 5, EVENT_SSD_FAULT | EVENT_RESTART | EVENT_PLAN, 1, 4096},
    {"failing SSDs", 200, 8, WB, 10, 5, EVENT_SSD_FAULT | OPERATIONS, 3, 4096},
    {"long", 3000, 32, WB, 8, 5, OPERATIONS | EVENT_REFORMAT, 1, 4096},
    {"long, rare flushes", 3000, 32, WB, 1, 2, EVENT_PLAN, 2, 4096},
    {"long, 16 KiB blocks", 1000, 32, WB, 8, 5, OPERATIONS, 1, 16384},
    {"long, 64 KiB blocks", 500, 32, WB, 8, 5, OPERATIONS, 1, 65536},
    {"devices change under load", 150, 4, WB, 10, 5, EVENT_LIVE_DEVICES | EVENT_PLAN, 3, 4096},
    {"the only device is resized", 50, 1, WB, 10, 5, EVENT_LIVE_DEVICES, 1, 4096},
    {"warming from a hot set", 300, 6, WB, 6, 5, EVENT_WARM | EVENT_PLAN | EVENT_RESTART, 1, 4096},
    {"backups under any plan", 400, 8, WB, 6, 10, EVENT_FREEZE | EVENT_PLAN | EVENT_DRAIN, 2, 4096},
    {"backups on a failing SSD", 200, 8, WB, 6, 10, EVENT_FREEZE | EVENT_SSD_FAULT, 2, 4096},
    {"guarded disks, long", 1000, 24, WB, 8, 5, EVENT_WITNESSES | OPERATIONS, 1, 4096},
    {"guarded disks, failing SSDs", 200, 8, WB, 10, 5, GUARDED | EVENT_SSD_FAULT, 2, 4096},
    {"read-around, admission and bypass", 400, 8, WB, 4, 5, EVENT_PLAN, 1, 4096},
};

static char replay_hint[80];

static void print_hint(int signal_number)
{
    (void)signal_number;
    (void)!write(STDERR_FILENO, replay_hint, strlen(replay_hint));
}

/* Runs whole seeds from the first, at least one, until there are that many crash points. */
static struct tally sweep(uint64_t seed, uint64_t points)
{
    struct tally tally = {0};
    do {
        snprintf(replay_hint, sizeof(replay_hint), "replay with: crash-sweep --seed %" PRIu64 "\n",
                 seed);
        world_run(&scenarios[seed % ARRAY_LENGTH(scenarios)], seed, &tally);
        seed++;
    } while (tally.process_deaths + tally.power_losses < points);
    return tally;
}

static bool breaking_is_noticed(enum rule rule)
{
    printf("without %s:\n", rule_names[rule]);
    fflush(stdout);
    pid_t child = fork();
    if (child == 0) {
        dup2(STDOUT_FILENO, STDERR_FILENO);
        broken_rule = rule;
        sweep(0, TEETH_POINTS);
        _exit(0);
    }
    int status = 0;
    return waitpid(child, &status, 0) == child && status != 0;
}

static int test_teeth(const char *only)
{
    unsigned tried = 0, noticed = 0;
    for (enum rule rule = 0; rule < RULE_NONE; rule++) {
        if (only && strcmp(only, rule_names[rule]) != 0)
            continue;
        tried++;
        if (breaking_is_noticed(rule))
            noticed++;
        else
            printf("NOT NOTICED\n");
    }
    printf("%u of %u broken rules were noticed\n", noticed, tried);
    return tried > 0 && noticed == tried ? 0 : 1;
}

int main(int argc, char **argv)
{
    const char *mode = argc > 1 ? argv[1] : "";
    uint64_t number = argc > 2 ? strtoull(argv[2], NULL, 10) : 0;
    bool replays = strcmp(mode, "--seed") == 0;
    log_set_level(replays ? LOG_LEVEL_INFO : LOG_LEVEL_SILENT);
    /* Worlds come and go by the thousand; fresh pages for each would take most of the time. */
    mallopt(M_MMAP_MAX, 0);
    mallopt(M_TRIM_THRESHOLD, INT_MAX);
    signal(SIGABRT, print_hint);
    if (strcmp(mode, "--teeth") == 0)
        return test_teeth(argv[2]);
    if (argc < 3 || (!replays && strcmp(mode, "--points") != 0)) {
        fprintf(stderr, "usage: crash-sweep --points COUNT [FIRST_SEED] | --seed SEED | "
                        "--teeth [RULE]\n");
        return 2;
    }
    struct tally tally =
        replays ? sweep(number, 0) : sweep(argc > 3 ? strtoull(argv[3], NULL, 10) : 0, number);
    printf("%" PRIu64 " crash points passed: %" PRIu64 " process deaths and %" PRIu64
           " power losses, %" PRIu64 " of them after a death; %" PRIu64
           " fell in a recovery and %" PRIu64 " in a freeze; %" PRIu64 " checkpoints; %" PRIu64
           " witnesses matched\n",
           tally.process_deaths + tally.power_losses, tally.process_deaths, tally.power_losses,
           tally.power_after_death, tally.in_recovery, tally.while_frozen, tally.checkpoints,
           tally.witnesses);
    return 0;
}
