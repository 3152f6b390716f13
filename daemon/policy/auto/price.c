/*
 * Sets the price of a byte to the SSD, which is the same for all clients. Wear is free while the
 * SSD is written at a rate that it can bear, and from there the price rises to `wear_price`. With a
 * write budget, it is the lowest price at which the expected writes fit.
 */
#include <math.h>

#include "policy/auto/auto.h"

/* In drive writes a day. Most SSDs are sold for a third of one to three. */
#define FREE_WRITES_A_DAY 1.0
#define FULL_PRICE_WRITES_A_DAY 3.0
/* A budget's savings are spent over so many epochs. */
#define SPENDING_EPOCHS 4
#define PRICE_FACTOR_MIN (1.0 / 8)
#define PRICE_STEP 1.25
#define PRICE_FACTOR_MAX 4096

double auto_full_price(const struct planning *planning)
{
    double seek_ns = 0, working = 0;
    for (const struct plan_client *client = planning->clients;
         client < planning->clients + planning->count; client++) {
        working += trials_of(client) != NULL;
        seek_ns += trials_of(client) ? disk_speed_of(&client->planned->disk_fit).seek_ns : 0;
    }
    return planning->settings->wear_price * seek_ns / fmax(working, 1) / MIB;
}

/* From 0 to 1. */
static double wear_pressure(struct planning *planning)
{
    struct auto_cache *cache = planning->state;
    cache->daily_bytes *= exp(-(double)planning->since_plan_ns / NS_PER_DAY);
    for (size_t i = 0; i < planning->count; i++) {
        struct auto_client *state = planning->clients[i].state;
        uint64_t bytes = planning->clients[i].planned->counters.ssd_write_bytes;
        /* What it wrote under another partitioner may be of any age. */
        if (state->trials)
            cache->daily_bytes += (double)(bytes - min_u64(bytes, state->ssd_write_bytes));
        state->ssd_write_bytes = bytes;
    }
    double writes = cache->daily_bytes / (double)max_u64(planning->input->capacity_bytes, 1);
    return fmin(fmax(writes - FREE_WRITES_A_DAY, 0) / (FULL_PRICE_WRITES_A_DAY - FREE_WRITES_A_DAY),
                1);
}

/* Predicts the SSD writes on those terms, if requests go on as they have since the last plan. */
static double ssd_bytes_per_ns(const struct planning *planning, struct terms terms)
{
    double bytes = 0;
    for (const struct plan_client *client = planning->clients;
         client < planning->clients + planning->count; client++) {
        const struct trials *trials = trials_of(client);
        if (!trials || client->max == 0)
            continue;
        const struct cost *admissions = trials->costs[KNOB_ADMISSION];
        unsigned writes = auto_choose(planning, client, KNOB_WRITES, terms);
        /* Nobody knows how often the engine will find a gentle write-around harmless. */
        writes = writes == WRITES_GENTLY_AROUND ? 0 : writes;
        double own = trials->costs[KNOB_WRITES][writes].ssd_bytes +
                     admissions[auto_choose(planning, client, KNOB_ADMISSION, terms)].ssd_bytes -
                     admissions[trials->choices[KNOB_ADMISSION]].ssd_bytes;
        bytes += fmax(own, 0) * trials->all.since_plan / trials->all.requests;
    }
    return bytes / (double)max_u64(planning->since_plan_ns, 1);
}

struct terms auto_find_terms(struct planning *planning)
{
    const struct plan_input *input = planning->input;
    double full = auto_full_price(planning);
    struct terms terms = {.price = full * wear_pressure(planning)};
    if (input->write_budget_bytes == 0)
        return terms;
    double allowed =
        (double)input->write_budget_bytes / NS_PER_DAY +
        (double)input->saved_budget_bytes / SPENDING_EPOCHS / (double)planning->settings->epoch_ns;
    terms.price = fmin(terms.price, full * PRICE_FACTOR_MIN);
    if (ssd_bytes_per_ns(planning, terms) <= allowed)
        return terms;
    terms = (struct terms){.price = full * PRICE_FACTOR_MIN, .may_cost_wait = true};
    while (terms.price < full * PRICE_FACTOR_MAX && ssd_bytes_per_ns(planning, terms) > allowed)
        terms.price *= PRICE_STEP;
    /* The options are coarse. While savings last, the next more generous one uses them up. */
    double per_epoch =
        (double)input->write_budget_bytes * (double)planning->settings->epoch_ns / NS_PER_DAY;
    terms.price /= (double)input->saved_budget_bytes > per_epoch / 2 ? PRICE_STEP : 1;
    return terms;
}
