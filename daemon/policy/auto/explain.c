/* Puts each of auto's choices into words, with what it gains over plain write-back LRU. */
#include <math.h>
#include <stdio.h>

#include "common/units.h"
#include "policy/auto/auto.h"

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
        snprintf(text, room, "a miss reads %s ahead, and near other reads %s around it",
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
        snprintf(text, room, "eviction is by %s", eviction_names[plan->eviction]);
}

static const char *why(const struct planning *planning, const struct plan_client *client,
                       enum knob knob, struct terms terms)
{
    const struct client_settings *settings = &client->planned->settings;
    if ((knob == KNOB_WRITES && settings->write_policy != WRITE_POLICY_AUTO) ||
        (knob == KNOB_EVICTION && settings->eviction != EVICTION_AUTO) ||
        (knob != KNOB_WRITES && knob != KNOB_EVICTION && planning->settings->plain))
        return "the config says so";
    const struct trials *trials = trials_of(client);
    if (trials->choices[knob] > (knob == KNOB_ADMISSION ? ADMIT_ALL_BUT_FLOODS : 0))
        return terms.may_cost_wait && knob <= KNOB_ADMISSION ? "the write budget needs that"
                                                             : "that costs least";
    if (knob <= KNOB_ADMISSION && auto_lacks_evidence(trials) && !terms.may_cost_wait)
        return "it has not filled its share of the cache yet";
    return "nothing else is as fast and costs clearly less";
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
            .reason = why(planning, client, knob, terms),
            .wait_gain = gain(work_ns(usual.waited, speed), work_ns(chosen.waited, speed)),
            .disk_gain = gain(work_ns(usual.disk, speed), work_ns(chosen.disk, speed)),
            .wear_gain = gain(usual.ssd_bytes, chosen.ssd_bytes)};
        describe(&plan, knob, verdict->choice, sizeof(verdict->choice));
    }
}
