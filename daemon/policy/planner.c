#include "policy/planner.h"

#include <stdlib.h>

#include "common/bounds.h"
#include "common/memory.h"
#include "policy/ram.h"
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
    bool wants_plan;
    struct profile *profiles[CLIENTS_MAX];
    void *state, *client_states[CLIENTS_MAX]; /* those of settings.partitioner */
    struct plan_client *clients;              /* of the last plan, whose bins are still in use */
    size_t client_count;
};

struct planner *planner_new(void)
{
    return must_calloc(1, sizeof(struct planner));
}

static void free_clients(struct planner *planner)
{
    for (size_t i = 0; i < planner->client_count; i++)
        free(planner->clients[i].bins);
    free(planner->clients);
}

static void drop_client_state(struct planner *planner, size_t id)
{
    if (planner->client_states[id])
        planner->settings.partitioner->free_client_state(planner->client_states[id]);
    planner->client_states[id] = NULL;
}

static void forget_client(struct planner *planner, size_t id)
{
    drop_client_state(planner, id);
    profile_free(planner->profiles[id]);
    planner->profiles[id] = NULL;
}

void planner_free(struct planner *planner)
{
    for (size_t id = 0; id < CLIENTS_MAX; id++)
        forget_client(planner, id);
    free_clients(planner);
    free(planner->state);
    free(planner);
}

void planner_observe(struct planner *planner, const struct sample *sample)
{
    const struct partitioner *partitioner = planner->settings.partitioner;
    struct profile *profile = planner->profiles[sample->client];
    if (!profile)
        return;
    profile_observe(profile, &planner->settings, sample, planner->block_bytes);
    if (partitioner->heat_aging)
        heat_observe(&profile->heat, sample, 2 * planner->heat_bins);
    if (partitioner->observe)
        planner->wants_plan |= partitioner->observe(planner->client_states[sample->client], sample);
}

bool planner_wants_plan(const struct planner *planner)
{
    return planner->wants_plan;
}

void planner_outlook(const struct planner *planner, uint16_t client, const struct disk_fit *fit,
                     struct outlook *outlook)
{
    const struct profile *profile = planner->profiles[client];
    *outlook = (struct outlook){0};
    if (!profile)
        return;
    outlook->reads = profile->sizing_curve;
    outlook->overwrites = profile->overwrite_curve;
    if (planner->settings.partitioner->compare_sizes)
        planner->settings.partitioner->compare_sizes(planner->client_states[client], fit, outlook);
}

static void match_profiles(struct planner *planner, const struct plan_input *input)
{
    const struct partitioner *partitioner = planner->settings.partitioner;
    bool is_present[CLIENTS_MAX] = {0};
    for (size_t i = 0; i < input->count; i++) {
        const struct planned_client *client = &input->clients[i];
        struct profile **profile = &planner->profiles[client->id];
        is_present[client->id] = true;
        if (!*profile || (*profile)->serial != client->serial) {
            forget_client(planner, client->id);
            *profile = profile_new(client->serial);
        }
        if (partitioner->new_client_state && !planner->client_states[client->id])
            planner->client_states[client->id] = partitioner->new_client_state();
        (*profile)->reuse.horizon =
            max_u64(HORIZON_CACHES * input->capacity_bytes, HORIZON_BYTES_MIN) / input->block_bytes;
    }
    for (size_t id = 0; id < CLIENTS_MAX; id++)
        if (!is_present[id])
            forget_client(planner, id);
}

static void age_profile(const struct planner *planner, const struct plan_input *input,
                        const struct planned_client *planned)
{
    const struct partitioner *partitioner = planner->settings.partitioner;
    struct profile *profile = planner->profiles[planned->id];
    sizing_curve_age(&profile->sizing_curve, input->now_ns - planner->planned_ns);
    sizing_curve_age(&profile->overwrite_curve, input->now_ns - planner->planned_ns);
    if (input->ends_epoch)
        profile_end_epoch(profile, &planned->counters);
    if (!partitioner->heat_aging)
        heat_clear(&profile->heat);
    else if (input->ends_epoch)
        heat_end_epoch(&profile->heat, partitioner->heat_aging(&planner->settings, planner->epoch),
                       planner->heat_bins);
}

static struct plan_client plan_client_of(struct planner *planner, const struct plan_input *input,
                                         struct planned_client *planned)
{
    const struct client_settings *settings = &planned->settings;
    uint64_t max =
        min_u64(amount_bytes(settings->max, input->capacity_bytes), input->capacity_bytes);
    if (settings->write_policy == WRITE_POLICY_OFF)
        max = 0;
    uint64_t min = min_u64(amount_bytes(settings->min, input->capacity_bytes), max);
    planned->misses_target = false;
    planned->forecast = (struct forecast){0};
    planned->plan = (struct client_plan){.limit_blocks = max / input->block_bytes,
                                         .weight = settings->weight,
                                         .latency_target_ns = settings->latency_target_ns,
                                         .write_policy = WRITE_POLICY_WB,
                                         .eviction = EVICTION_LRU};
    return (struct plan_client){.planned = planned,
                                .plan = &planned->plan,
                                .profile = planner->profiles[planned->id],
                                .state = planner->client_states[planned->id],
                                .min = min / input->block_bytes,
                                .max = max / input->block_bytes,
                                .weight = settings->weight};
}

/* The cache may have lost a device since the minimums were checked. */
static void fit_minimums(struct planning *planning)
{
    uint64_t total = 0;
    for (size_t i = 0; i < planning->count; i++)
        total += planning->clients[i].min;
    for (size_t i = 0; i < planning->count && total > planning->capacity; i++)
        planning->clients[i].min =
            (uint64_t)((unsigned __int128)planning->clients[i].min * planning->capacity / total);
}

static void obey_settings(struct plan_client *client)
{
    const struct client_settings *settings = &client->planned->settings;
    if (settings->write_policy != WRITE_POLICY_AUTO)
        client->plan->write_policy = settings->write_policy;
    if (settings->eviction != EVICTION_AUTO)
        client->plan->eviction = settings->eviction;
    client->profile->quota = client->plan->quota_blocks;
}

/* A change of partitioner drops the old one's state. The profiles stay. */
static void take_settings(struct planner *planner, const struct policy_settings *settings)
{
    const struct partitioner *partitioner = settings->partitioner;
    if (partitioner != planner->settings.partitioner) {
        for (size_t id = 0; id < CLIENTS_MAX; id++)
            drop_client_state(planner, id);
        free(planner->state);
        planner->state = partitioner->new_state ? partitioner->new_state(settings) : NULL;
    }
    planner->settings = *settings;
}

void planner_plan(struct planner *planner, struct plan_input *input)
{
    take_settings(planner, &input->settings);
    planner->block_bytes = input->block_bytes;
    planner->heat_bins = max_u64(HEAT_CACHES * input->capacity_bytes / BIN_BYTES, HEAT_BINS_MIN);
    planner->epoch += input->ends_epoch;
    match_profiles(planner, input);
    free_clients(planner);
    planner->clients = must_calloc(input->count, sizeof(*planner->clients));
    planner->client_count = input->count;
    for (size_t i = 0; i < input->count; i++) {
        age_profile(planner, input, &input->clients[i]);
        planner->clients[i] = plan_client_of(planner, input, &input->clients[i]);
    }

    struct planning planning = {.settings = &planner->settings,
                                .capacity = input->capacity_bytes / input->block_bytes,
                                .block_bytes = input->block_bytes,
                                .ends_epoch = input->ends_epoch,
                                .clients = planner->clients,
                                .count = input->count,
                                .state = planner->state,
                                .input = input,
                                .since_plan_ns = input->now_ns - planner->planned_ns};
    planner->planned_ns = input->now_ns;
    planner->wants_plan = false;
    fit_minimums(&planning);
    if (planning.count)
        input->settings.partitioner->plan(&planning);
    if (planning.count && !input->settings.partitioner->plans_ram)
        plan_ram(&planning, share_ram_by_hits);
    for (size_t i = 0; i < input->count; i++)
        obey_settings(&planner->clients[i]);
}
