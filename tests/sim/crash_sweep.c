/* Crashes the engine at many points and checks the promises after each. See docs/testing.md. */
#include <inttypes.h>
#include <limits.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/log.h"
#include "teeth.h"
#include "world.h"

/* A sweep of so many points runs every scenario, and must meet all that the tally counts. */
#define FULL_SWEEP_POINTS 20000U
/* What one round of the scenarios has missed by chance, it may look for in so many more. */
#define SPARE_ROUNDS 3U

static int sweep(uint64_t first_seed, uint64_t points)
{
    struct tally tally = {0};
    bool is_full = points >= FULL_SWEEP_POINTS;
    uint64_t seed = first_seed, least_end = first_seed + (is_full ? scenario_count() : 1);
    while (seed < least_end || tally_points(&tally) < points)
        world_run(seed++, &tally);
    uint64_t spare_end = seed + (is_full ? SPARE_ROUNDS * scenario_count() : 0);
    while (seed < spare_end && tally_first_gap(&tally))
        world_run(seed++, &tally);
    tally_print(&tally);
    printf("seeds %" PRIu64 " to %" PRIu64 ", of %u scenarios in turn\n", first_seed, seed - 1,
           scenario_count());
    if (!is_full || !tally_first_gap(&tally))
        return 0;
    fprintf(stderr, "the sweep proves less than it should: it met no %s\n",
            tally_first_gap(&tally));
    return 1;
}

static int sweep_one(const char *name, uint64_t points)
{
    struct tally tally = {0};
    for (uint64_t seed = scenario_first_seed(name); tally_points(&tally) < points;
         seed += scenario_count())
        world_run(seed, &tally);
    tally_print(&tally);
    return 0;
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
    if (strcmp(mode, "--teeth") == 0)
        return teeth_test(argv[2]) ? 0 : 1;
    if (argc == 4 && strcmp(mode, "--scenario") == 0)
        return sweep_one(argv[3], number);
    if (argc < 3 || (!replays && strcmp(mode, "--points") != 0)) {
        fprintf(stderr, "usage: crash-sweep --points COUNT [FIRST_SEED] | --seed SEED | "
                        "--scenario COUNT NAME | --teeth [RULE]\n");
        return 2;
    }
    return replays ? sweep(number, 0) : sweep(argc > 3 ? strtoull(argv[3], NULL, 10) : 0, number);
}
