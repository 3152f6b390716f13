/*
 * Auto is the default partitioner. It sets each knob of each client so that its guest waits least,
 * with a price on each byte written to the SSD. The costs come from trying every option on the
 * client's requests (trials.h). Each plan:
 * 1. sets the quotas (quotas.c);
 * 2. sets the price of wear, from the SSD's rate of writes or from its budget (price.c);
 * 3. picks each knob's cheapest option that is no slower than plain LRU (choice.c);
 * 4. puts the choices into words (explain.c).
 */
#include "policy/auto/auto.h"

#include <stdlib.h>

#include "common/memory.h"
#include "policy/partitioners.h"

/*
 * A plan is made early once this share of the evidence is newer than the last plan. Under a steady
 * load, the share reaches a half.
 */
#define EARLY_PLAN_SHARE 0.6
#define EARLY_PLAN_REQUESTS 2048
#define EARLY_PLAN_MISSES 512
#define EARLY_PLAN_MIB 64
#define SAMPLE_BLOCKS_MAX 16384U
#define SAMPLE_BLOCKS_MIN 2048U
#define SAMPLE_BLOCKS_IN_ALL 262144U
/* The sample has to reach back over the largest miniature and what that has seen. */
#define HORIZON_CACHES 3
/* A scan may push out this share of a client's space before it has shown any reuse. */
#define FLOOD_SHARE 4
/* A bridge may take this share of the time of the seek that it saves. */
#define BRIDGE_SHARE 0.5

static void apply(const struct planning *planning, struct plan_client *client, struct terms terms)
{
    struct trials *trials = trials_of(client);
    struct client_plan *plan = client->plan;
    for (enum knob knob = 0; knob < KNOBS; knob++)
        trials->choices[knob] = auto_choose(planning, client, knob, terms);
    struct mini_rules rules = trials_rules(trials, KNOB_SIZE, SIZE_SAME);
    plan->eviction = rules.eviction;
    plan->io_policy = rules.io_policy;
    if (trials->choices[KNOB_WRITES] == WRITES_RO) {
        plan->write_policy = WRITE_POLICY_RO;
        plan->io_policy.bypass_bytes = 0;
    }
}

static bool is_mostly_new(const struct evidence *evidence, double least)
{
    return evidence->since_plan >= least &&
           evidence->since_plan > evidence->requests * EARLY_PLAN_SHARE;
}

/* Asks for an early plan once most of the evidence is newer than the last plan. */
static bool observe(void *client_state, const struct sample *sample)
{
    struct auto_client *state = client_state;
    if (!state->trials) {
        state->trials = trials_new();
        state->trials->scale = state->scale;
    }
    trials_observe(state->trials, sample);
    return is_mostly_new(&state->trials->all, EARLY_PLAN_REQUESTS) ||
           is_mostly_new(&state->trials->misses, EARLY_PLAN_MISSES) ||
           is_mostly_new(&state->trials->written, EARLY_PLAN_MIB);
}

static struct io_policy fixed_io_policy(const struct planning *planning,
                                        const struct plan_client *client)
{
    struct disk_speed speed = disk_speed_of(&client->planned->disk_fit);
    uint64_t space = min_u64(planning->capacity, client->max) * planning->block_bytes;
    double bridge = BRIDGE_SHARE * WRITE_SEEK_SHARE * speed.seek_ns / speed.kib_ns * KIB;
    if (planning->settings->plain)
        return (struct io_policy){0};
    return (struct io_policy){.flood_bytes = (uint32_t)min_u64(space / FLOOD_SHARE, GIB),
                              .bridge_bytes = (uint32_t)bridge,
                              .keeps_dirty_room = true};
}

/* Beside its quota a client can expect a part of the common pool, or what it holds of it now. */
static void set_scale(const struct planning *planning, struct plan_client *client, uint64_t common)
{
    const struct plan_input *input = planning->input;
    uint64_t size =
        max_u64(client->plan->quota_blocks + common / 2, auto_share(planning, client, false));
    size_t most = min_u64(max_u64(SAMPLE_BLOCKS_IN_ALL / planning->count, SAMPLE_BLOCKS_MIN),
                          SAMPLE_BLOCKS_MAX);
    struct auto_client *state = client->state;
    state->scale = (struct trial_scale){
        .rules = {.size = (double)min_u64(max_u64(size, client->planned->used_blocks),
                                          client->plan->limit_blocks),
                  .dirty_share = input->dirty_percent / 100.0,
                  .dirty_age_ns = input->dirty_age_ns / 4 * 3,
                  .block_bytes = planning->block_bytes,
                  .io_policy = fixed_io_policy(planning, client)},
        .speed = disk_speed_of(&client->planned->disk_fit),
        .most_blocks = most,
        .least_rate = (double)most / HORIZON_CACHES / (double)max_u64(planning->capacity, 1)};
    if (state->trials)
        state->trials->scale = state->scale;
}

static void sum_weights(struct planning *planning)
{
    struct auto_cache *cache = planning->state;
    cache->total_weight = cache->working_weight = 0;
    for (size_t i = 0; i < planning->count; i++) {
        const struct plan_client *client = &planning->clients[i];
        cache->total_weight += client->max ? client->weight : 0;
        cache->working_weight += client->max && trials_of(client) ? client->weight : 0;
    }
}

static void plan_auto(struct planning *planning)
{
    struct plan_client *end = planning->clients + planning->count;
    uint64_t common = planning->capacity;
    sum_weights(planning);
    auto_set_quotas(planning, auto_full_price(planning));
    struct terms terms = auto_find_terms(planning);
    for (struct plan_client *client = planning->clients; client < end; client++)
        common -= client->plan->quota_blocks;
    for (struct plan_client *client = planning->clients; client < end; client++) {
        struct trials *trials = trials_of(client);
        set_scale(planning, client, common);
        if (!trials) {
            client->plan->io_policy = fixed_io_policy(planning, client);
            plan_client_explain(
                client,
                "the last plan had seen none of its requests, so it has the starting settings");
            continue;
        }
        apply(planning, client, terms);
        auto_explain(planning, client, terms);
        trials->all.since_plan = trials->misses.since_plan = trials->written.since_plan = 0;
        trials_age(trials, planning->since_plan_ns);
        if (planning->ends_epoch)
            trials_end_epoch(trials, planning->settings->history);
    }
}

static void *new_cache_state(const struct policy_settings *settings)
{
    (void)settings;
    return must_calloc(1, sizeof(struct auto_cache));
}

static void *new_client_state(void)
{
    return must_calloc(1, sizeof(struct auto_client));
}

static void free_client_state(void *client_state)
{
    struct auto_client *state = client_state;
    trials_free(state->trials);
    free(state);
}

const struct partitioner auto_partitioner = {
    .name = "auto",
    .plan = plan_auto,
    .observe = observe,
    .compare_sizes = auto_compare_sizes,
    .new_state = new_cache_state,
    .new_client_state = new_client_state,
    .free_client_state = free_client_state,
    .lends_idle_floor = true,
};
