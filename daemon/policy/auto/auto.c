/*
 * Auto is the default partitioner. It sets each knob of each client to the option that costs least,
 * where the cost is the backing disk's time plus a price for each byte written to the SSD. The
 * costs come from trying every option on the client's requests (trials.h). Each plan:
 * 1. sets the quotas at the usual price (quotas.c);
 * 2. if there is a write budget, finds the lowest price at which the expected writes fit it;
 * 3. picks each knob's cheapest option at that price, with a bonus for the present one so that
 *    choices do not flap;
 * 4. puts the choices into words (explain.c).
 */
#include "policy/auto/auto.h"

#include <math.h>
#include <stdlib.h>

#include "common/memory.h"
#include "policy/partitioners.h"

/* A knob stays unless another option saves this share of the cost. */
#define HYSTERESIS 0.04
#define EVIDENCE_TO_CHOOSE 256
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
/* A budget's savings are spent over so many epochs. */
#define SPENDING_EPOCHS 4
#define PRICE_FACTOR_MIN (1.0 / 8)
#define PRICE_STEP 1.25
#define PRICE_FACTOR_MAX 4096
/* One stream may push out this share of a client's space before it has shown any reuse. */
#define FLOOD_SHARE 4
/* A bridge may take this share of the time of the seek that it saves. */
#define BRIDGE_SHARE 0.5

static bool is_allowed(const struct planning *planning, const struct plan_client *client,
                       enum knob knob, unsigned option)
{
    const struct client_settings *settings = &client->planned->settings;
    bool has_budget = planning->input->write_budget_bytes > 0;
    bool may_filter = has_budget || !auto_is_new(planning, client);
    if (knob == KNOB_WRITES && settings->write_policy != WRITE_POLICY_AUTO)
        return option == (settings->write_policy == WRITE_POLICY_RO ? WRITES_RO : 0);
    if (knob == KNOB_EVICTION && settings->eviction != EVICTION_AUTO)
        return option == (settings->eviction == EVICTION_S3FIFO);
    if (option == 0 || knob == KNOB_EVICTION)
        return true;
    if (knob == KNOB_WRITES && option == WRITES_RO)
        return may_filter;
    if (planning->settings->plain || knob == KNOB_SIZE)
        return false;
    /* The few hottest blocks, which the sample is likely to miss, would never get in. */
    if (knob == KNOB_ADMISSION && option == ADMISSION_NEVER)
        return has_budget;
    return knob == KNOB_READAHEAD || may_filter;
}

static unsigned choose(const struct planning *planning, const struct plan_client *client,
                       enum knob knob, double price)
{
    const struct trials *trials = trials_of(client);
    struct disk_speed speed = disk_speed_of(&client->planned->disk_fit);
    bool knows_enough =
        (knob == KNOB_READAHEAD ? &trials->misses : &trials->all)->requests >= EVIDENCE_TO_CHOOSE;
    unsigned best = 0;
    double least = INFINITY;
    for (unsigned option = 0; option < knob_options[knob]; option++) {
        struct cost cost = trials->costs[knob][option];
        double total = knows_enough ? cost_disk_ns(cost, speed) + price * cost.ssd_bytes + 1 : 1;
        total *= option == trials->choices[knob] ? 1 - HYSTERESIS : 1;
        if (total < least && is_allowed(planning, client, knob, option)) {
            least = total;
            best = option;
        }
    }
    return best;
}

/* Predicts the SSD writes at that price, if requests go on as they have since the last plan. */
static double ssd_bytes_per_ns(const struct planning *planning, double price)
{
    double bytes = 0;
    for (const struct plan_client *client = planning->clients;
         client < planning->clients + planning->count; client++) {
        const struct trials *trials = trials_of(client);
        if (!trials || client->max == 0)
            continue;
        const struct cost *admissions = trials->costs[KNOB_ADMISSION];
        double own =
            trials->costs[KNOB_WRITES][choose(planning, client, KNOB_WRITES, price)].ssd_bytes +
            admissions[choose(planning, client, KNOB_ADMISSION, price)].ssd_bytes -
            admissions[trials->choices[KNOB_ADMISSION]].ssd_bytes;
        bytes += fmax(own, 0) * trials->all.since_plan / trials->all.requests;
    }
    return bytes / (double)max_u64(planning->since_plan_ns, 1);
}

static double usual_price(const struct planning *planning)
{
    double seek_ns = 0, working = 0;
    for (const struct plan_client *client = planning->clients;
         client < planning->clients + planning->count; client++) {
        working += trials_of(client) != NULL;
        seek_ns += trials_of(client) ? disk_speed_of(&client->planned->disk_fit).seek_ns : 0;
    }
    return planning->settings->wear_price * seek_ns / fmax(working, 1) / MIB;
}

static double find_price(const struct planning *planning)
{
    const struct plan_input *input = planning->input;
    double price = usual_price(planning);
    if (input->write_budget_bytes == 0)
        return price;
    double allowed =
        (double)input->write_budget_bytes / NS_PER_DAY +
        (double)input->saved_budget_bytes / SPENDING_EPOCHS / (double)planning->settings->epoch_ns;
    double factor = PRICE_FACTOR_MIN;
    while (factor < PRICE_FACTOR_MAX && ssd_bytes_per_ns(planning, price * factor) > allowed)
        factor *= PRICE_STEP;
    /* The options are coarse. While savings last, the next more generous one uses them up. */
    double per_epoch =
        (double)input->write_budget_bytes * (double)planning->settings->epoch_ns / NS_PER_DAY;
    return price * factor / ((double)input->saved_budget_bytes > per_epoch / 2 ? PRICE_STEP : 1);
}

static void apply(const struct planning *planning, struct plan_client *client, double price)
{
    struct trials *trials = trials_of(client);
    struct client_plan *plan = client->plan;
    for (enum knob knob = 0; knob < KNOBS; knob++)
        trials->choices[knob] = choose(planning, client, knob, price);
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
                              .bridge_bytes = (uint32_t)bridge};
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
        .most_blocks = most,
        .least_rate = (double)most / HORIZON_CACHES / (double)max_u64(planning->capacity, 1)};
    if (state->trials)
        state->trials->scale = state->scale;
}

static void sum_weights(struct planning *planning)
{
    struct auto_weights *weights = planning->state;
    *weights = (struct auto_weights){0};
    for (size_t i = 0; i < planning->count; i++) {
        const struct plan_client *client = &planning->clients[i];
        weights->total += client->max ? client->weight : 0;
        weights->working += client->max && trials_of(client) ? client->weight : 0;
    }
}

static void plan_auto(struct planning *planning)
{
    struct plan_client *end = planning->clients + planning->count;
    uint64_t common = planning->capacity;
    sum_weights(planning);
    auto_set_quotas(planning, usual_price(planning));
    double price = find_price(planning);
    for (struct plan_client *client = planning->clients; client < end; client++)
        common -= client->plan->quota_blocks;
    for (struct plan_client *client = planning->clients; client < end; client++) {
        struct trials *trials = trials_of(client);
        set_scale(planning, client, common);
        if (!trials) {
            client->plan->io_policy = fixed_io_policy(planning, client);
            plan_client_explain(client,
                                "it has had no requests yet, and starts with plain write-back");
            continue;
        }
        apply(planning, client, price);
        auto_explain(planning, client, price);
        trials->all.since_plan = trials->misses.since_plan = trials->written.since_plan = 0;
        if (planning->ends_epoch)
            trials_end_epoch(trials, planning->settings->history);
    }
}

static void *new_weights(const struct policy_settings *settings)
{
    (void)settings;
    return must_calloc(1, sizeof(struct auto_weights));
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
    .new_state = new_weights,
    .new_client_state = new_client_state,
    .free_client_state = free_client_state,
    .lends_idle_floor = true,
};
