/* Puts each of auto's choices into words, with what it gains over plain write-back LRU. */
#include <math.h>
#include <stdio.h>

#include "common/units.h"
#include "policy/auto/auto.h"

/* A smaller gain or loss is not shown, so no reason rests on it. */
#define NOTABLE 0.01

static void describe_writes(const struct client_plan *plan, char *text, size_t room)
{
    if (plan->write_policy == WRITE_POLICY_RO)
        snprintf(text, room, "writes go around the cache");
    else if (plan->io_policy.bypass_is_gentle)
        snprintf(text, room, "writes are cached, but long streams go around if that is no slower");
    else if (plan->io_policy.bypass_bytes)
        snprintf(text, room, "writes are cached, but streams go around from %s on",
                 size_text(plan->io_policy.bypass_bytes).text);
    else
        snprintf(text, room, "all writes are cached");
}

static void describe_readahead(const struct io_policy *io_policy, char *text, size_t room)
{
    if (io_policy->readahead_bytes && !io_policy->around_bytes)
        snprintf(text, room, "a miss reads %s ahead", size_text(io_policy->readahead_bytes).text);
    else if (io_policy->readahead_bytes)
        snprintf(text, room,
                 "a lone miss reads %s ahead, and a miss near other reads gets the %s around it",
                 size_text(io_policy->readahead_bytes).text,
                 size_text(io_policy->around_bytes).text);
    else if (io_policy->around_bytes)
        snprintf(text, room, "a miss near other reads gets the %s around it",
                 size_text(io_policy->around_bytes).text);
    else
        snprintf(text, room, "a miss reads nothing more");
}

static void describe(const struct client_plan *plan, enum knob knob, char *text, size_t room)
{
    static const char *const admissions[ADMISSION_COUNT] = {
        "what is read is cached at once",
        "reads are cached at once, and streams at their second use",
        "what is read is cached at its second use", "what is read is not cached"};
    if (knob == KNOB_WRITES)
        describe_writes(plan, text, room);
    else if (knob == KNOB_READAHEAD)
        describe_readahead(&plan->io_policy, text, room);
    else if (knob == KNOB_ADMISSION)
        snprintf(text, room, "%s", admissions[plan->io_policy.admission]);
    else
        snprintf(text, room, "blocks are evicted by %s", eviction_names[plan->eviction]);
}

/* Names what a choice gains, and admits what it costs, so that words and figures agree. */
static const char *trade_of(const struct verdict *verdict, struct terms terms)
{
    bool is_slower = verdict->wait_gain <= -NOTABLE || verdict->disk_gain <= -NOTABLE;
    bool saves_wear = verdict->wear_gain >= NOTABLE && terms.price > 0;
    if (saves_wear && terms.may_cost_wait)
        return "the write budget needs that";
    if (verdict->wait_gain >= NOTABLE)
        return is_slower ? "the guest waits less, which is worth more work for the disk"
                         : "the guest waits less that way";
    if (verdict->disk_gain >= NOTABLE)
        return is_slower ? "the disk has less work, which is worth some waiting"
                         : "the disk has less work that way";
    if (saves_wear)
        return is_slower ? "the wear that it saves the SSD is worth the time that it costs"
                         : "that wears the SSD less";
    return NULL;
}

static const char *why(const struct planning *planning, const struct plan_client *client,
                       enum knob knob, struct terms terms, const struct verdict *verdict)
{
    const struct client_settings *settings = &client->planned->settings;
    if ((knob == KNOB_WRITES && settings->write_policy != WRITE_POLICY_AUTO) ||
        (knob == KNOB_EVICTION && settings->eviction != EVICTION_AUTO) ||
        (knob != KNOB_WRITES && knob != KNOB_EVICTION && planning->settings->plain))
        return "the config says so";
    const struct trials *trials = trials_of(client);
    if (!auto_knows_enough(trials, knob))
        return knob == KNOB_READAHEAD ? "there had been too few misses to compare other ways"
                                      : "there had been too few requests to compare other ways";
    if (trade_of(verdict, terms))
        return trade_of(verdict, terms);
    if (trials->choices[knob] > (knob == KNOB_ADMISSION ? ADMIT_ALL_BUT_FLOODS : 0))
        return "no other way was enough of a gain to be worth a change";
    if (knob <= KNOB_ADMISSION && auto_lacks_evidence(trials) && !terms.may_cost_wait)
        return "too little had been evicted to show what is not worth caching";
    return "no other way had proved clearly better";
}

static double gain(double usual, double chosen)
{
    return usual > 0 ? 1 - chosen / usual : 0;
}

void auto_explain(const struct planning *planning, struct plan_client *client, struct terms terms)
{
    static const char *const topics[KNOBS] = {"writes", "admission", "eviction", NULL,
                                              "read_around"};
    const struct trials *trials = trials_of(client);
    struct disk_speed speed = disk_speed_of(&client->planned->disk_fit);
    struct forecast *forecast = &client->planned->forecast;
    struct client_plan plan = *client->plan;
    const struct cost *sizes = trials->costs[KNOB_SIZE];
    double uncached_ns = fmax(work_ns(trials->uncached.disk, speed), 1);
    plan.eviction = client->planned->settings.eviction ?: plan.eviction;
    *forecast =
        (struct forecast){.disk_share = work_ns(sizes[SIZE_SAME].disk, speed) / uncached_ns,
                          .half_disk_share = work_ns(sizes[SIZE_HALF].disk, speed) / uncached_ns,
                          .twice_disk_share = work_ns(sizes[SIZE_TWICE].disk, speed) / uncached_ns,
                          .seek_ns = speed.seek_ns,
                          .price_ns = terms.price};
    for (enum knob knob = 0; knob < KNOBS; knob++) {
        if (!topics[knob])
            continue;
        struct cost usual = trials->costs[knob][0],
                    chosen = trials->costs[knob][trials->choices[knob]];
        struct verdict *verdict = &forecast->verdicts[forecast->verdict_count++];
        *verdict = (struct verdict){
            .topic = topics[knob],
            .wait_gain = gain(work_ns(usual.waited, speed), work_ns(chosen.waited, speed)),
            .disk_gain = gain(work_ns(usual.disk, speed), work_ns(chosen.disk, speed)),
            .wear_gain = gain(usual.ssd_bytes, chosen.ssd_bytes)};
        verdict->reason = why(planning, client, knob, terms, verdict);
        describe(&plan, knob, verdict->choice, sizeof(verdict->choice));
    }
}

void auto_compare_sizes(const void *client_state, const struct disk_fit *fit,
                        struct outlook *outlook)
{
    const struct auto_client *state = client_state;
    const struct trials *trials = state->trials;
    if (!trials)
        return;
    struct disk_speed speed = disk_speed_of(fit);
    double shares[ARRAY_LENGTH(trials->earlier)];
    double uncached_ns =
        work_ns(trials->uncached.disk, speed) + work_ns(trials->earlier_uncached, speed);
    for (size_t size = 0; size < ARRAY_LENGTH(shares); size++)
        shares[size] = fmax(work_ns(trials->costs[KNOB_SIZE][size].disk, speed) +
                                work_ns(trials->earlier[size], speed),
                            0) /
                       fmax(uncached_ns, 1);
    outlook->has_trials = true;
    outlook->disk_share = shares[SIZE_SAME];
    outlook->half_disk_share = shares[SIZE_HALF];
    outlook->twice_disk_share = shares[SIZE_TWICE];
}
