#include "policy/planner.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "common/bounds.h"
#include "common/memory.h"
#include "policy/scheme.h"

/* Reuse this far back no longer sizes a quota, but still tells an overwrite from a first write. */
#define HORIZON_CACHES 16
#define HORIZON_BYTES_MIN (4 * GIB)
#define HEAT_CACHES 4
#define HEAT_BINS_MIN 16384U

struct planner {
    struct policy_settings settings;
    uint32_t block_bytes;
    size_t heat_bins;
    uint64_t epoch, planned_ns;
    bool wants_round;
    struct profile *profiles[CLIENTS_MAX];
    struct party *parties;
    size_t party_count;
    struct zones_state zones;
};

struct planner *planner_new(void)
{
    return must_calloc(1, sizeof(struct planner));
}

static void free_parties(struct planner *planner)
{
    for (size_t i = 0; i < planner->party_count; i++)
        free(planner->parties[i].bins);
    free(planner->parties);
}

void planner_free(struct planner *planner)
{
    for (size_t id = 0; id < CLIENTS_MAX; id++)
        profile_free(planner->profiles[id]);
    free_parties(planner);
    free(planner);
}

void planner_observe(struct planner *planner, const struct sample *sample)
{
    struct profile *profile = planner->profiles[sample->client];
    if (!profile)
        return;
    profile_observe(profile, &planner->settings, sample, planner->block_bytes);
    if (planner->settings.partitioner->uses_heat)
        heat_observe(&profile->heat, sample, 2 * planner->heat_bins);
    if (planner->settings.partitioner->plan == plan_auto) {
        auto_observe(profile, sample);
        planner->wants_round |= auto_is_outdated(profile);
    }
}

bool planner_wants_round(const struct planner *planner)
{
    return planner->wants_round;
}

const struct outlook *planner_outlook(const struct planner *planner, uint16_t client)
{
    static const struct outlook none = {0};
    return planner->profiles[client] ? &planner->profiles[client]->outlook : &none;
}

void party_explain(struct party *party, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(party->client->reason, sizeof(party->client->reason), format, arguments);
    va_end(arguments);
}

double blocks_in_mib(const struct planning *planning, uint64_t blocks)
{
    return (double)blocks * planning->block_bytes / MIB;
}

static void match_profiles(struct planner *planner, const struct round *round)
{
    bool is_present[CLIENTS_MAX] = {0};
    for (size_t i = 0; i < round->count; i++) {
        const struct planned_client *client = &round->clients[i];
        struct profile **profile = &planner->profiles[client->id];
        is_present[client->id] = true;
        if (!*profile || (*profile)->serial != client->serial) {
            profile_free(*profile);
            *profile = profile_new(client->serial);
        }
        (*profile)->reuse.horizon =
            max_u64(HORIZON_CACHES * round->capacity_bytes, HORIZON_BYTES_MIN) / round->block_bytes;
    }
    for (size_t id = 0; id < CLIENTS_MAX; id++) {
        if (!is_present[id]) {
            profile_free(planner->profiles[id]);
            planner->profiles[id] = NULL;
        }
    }
}

static double aging_of(const struct planner *planner)
{
    const struct policy_settings *settings = &planner->settings;
    if (settings->partitioner->plan == plan_grem || settings->partitioner->plan == plan_d_grem)
        return settings->grem_aging;
    return planner->epoch % (uint64_t)settings->aging_epochs == 0 ? 0.5 : 1;
}

static struct party party_of(struct planner *planner, const struct round *round,
                             struct planned_client *client)
{
    const struct client_settings *settings = &client->settings;
    struct profile *profile = planner->profiles[client->id];
    outlook_age(&profile->outlook, round->now_ns - planner->planned_ns);
    if (round->ends_epoch)
        profile_end_epoch(profile, &client->counters);
    if (round->settings.partitioner->plan != plan_auto) {
        trials_free(profile->trials);
        profile->trials = NULL;
    }
    if (!round->settings.partitioner->uses_heat)
        heat_clear(&profile->heat);
    else if (round->ends_epoch)
        heat_end_epoch(&profile->heat, aging_of(planner), planner->heat_bins);

    uint64_t max =
        min_u64(amount_bytes(settings->max, round->capacity_bytes), round->capacity_bytes);
    if (settings->write_policy == WRITE_POLICY_OFF)
        max = 0;
    uint64_t min = min_u64(amount_bytes(settings->min, round->capacity_bytes), max);
    client->misses_target = false;
    client->forecast = (struct forecast){0};
    client->plan = (struct client_plan){.limit_blocks = max / round->block_bytes,
                                        .weight = settings->weight,
                                        .latency_target_ns = settings->latency_target_ns,
                                        .write_policy = WRITE_POLICY_WB,
                                        .eviction = EVICTION_LRU};
    return (struct party){.client = client,
                          .plan = &client->plan,
                          .profile = profile,
                          .min = min / round->block_bytes,
                          .max = max / round->block_bytes,
                          .weight = settings->weight};
}

/* The cache may have lost a device since the minimums were checked. */
static void fit_minimums(struct planning *planning)
{
    uint64_t total = 0;
    for (size_t i = 0; i < planning->count; i++)
        total += planning->parties[i].min;
    for (size_t i = 0; i < planning->count && total > planning->capacity; i++)
        planning->parties[i].min =
            (uint64_t)((unsigned __int128)planning->parties[i].min * planning->capacity / total);
}

static void obey_settings(struct party *party)
{
    const struct client_settings *settings = &party->client->settings;
    if (settings->write_policy != WRITE_POLICY_AUTO)
        party->plan->write_policy = settings->write_policy;
    if (settings->eviction != EVICTION_AUTO)
        party->plan->eviction = settings->eviction;
    party->profile->quota = party->plan->quota_blocks;
}

void planner_plan(struct planner *planner, struct round *round)
{
    if (planner->settings.partitioner != round->settings.partitioner)
        planner->zones = (struct zones_state){.private_share = round->settings.private_share};
    planner->settings = round->settings;
    planner->block_bytes = round->block_bytes;
    planner->heat_bins = max_u64(HEAT_CACHES * round->capacity_bytes / BIN_BYTES, HEAT_BINS_MIN);
    planner->epoch += round->ends_epoch;
    match_profiles(planner, round);
    free_parties(planner);
    planner->parties = must_calloc(round->count, sizeof(*planner->parties));
    planner->party_count = round->count;
    for (size_t i = 0; i < round->count; i++)
        planner->parties[i] = party_of(planner, round, &round->clients[i]);

    struct planning planning = {.settings = &planner->settings,
                                .capacity = round->capacity_bytes / round->block_bytes,
                                .block_bytes = round->block_bytes,
                                .ends_epoch = round->ends_epoch,
                                .parties = planner->parties,
                                .count = round->count,
                                .zones = &planner->zones,
                                .round = round,
                                .round_ns = round->now_ns - planner->planned_ns};
    planner->planned_ns = round->now_ns;
    planner->wants_round = false;
    fit_minimums(&planning);
    if (planning.count)
        round->settings.partitioner->plan(&planning);
    if (planning.count && round->ram_bytes)
        plan_ram(&planning, round->ram_bytes / round->block_bytes);
    for (size_t i = 0; i < round->count; i++)
        obey_settings(&planner->parties[i]);
}
