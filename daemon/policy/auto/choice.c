/*
 * Picks one knob's option for one client. Among the options that are no slower than plain
 * write-back LRU, it takes the one with the least sum of waiting, disk time and priced wear.
 */
#include <float.h>
#include <math.h>

#include "policy/auto/auto.h"

/* An option has to save this share of the cost to replace the present one. */
#define HYSTERESIS 0.04
/* Read-ahead is tried on every miss and not on a sample, and a change of it undoes nothing. */
#define READAHEAD_HYSTERESIS 0.015
#define EVIDENCE_TO_CHOOSE 256
/*
 * A wrong choice costs up to a cache full of misses. So the cache must have turned over first,
 * which shows what LRU evicts unused, and that it misses enough for such a loss to be small beside
 * that.
 */
#define TURNOVERS_TO_FILTER 0.5
#define TURNOVERS_TO_REORDER 2.0
/* Work that nobody waits for counts this much, since a guest's requests queue behind it. */
#define DISK_TIME_SHARE 0.5
/* The trials are not exact, so an option counts as no slower within this factor. */
#define TOLERANCE 1.02

bool auto_lacks_evidence(const struct trials *trials)
{
    return trials->plain_turnovers < TURNOVERS_TO_FILTER;
}

bool auto_knows_enough(const struct trials *trials, enum knob knob)
{
    return (knob == KNOB_READAHEAD ? &trials->misses : &trials->all)->requests >=
           EVIDENCE_TO_CHOOSE;
}

static bool is_allowed(const struct planning *planning, const struct plan_client *client,
                       enum knob knob, unsigned option, struct terms terms)
{
    const struct client_settings *settings = &client->planned->settings;
    if (knob == KNOB_WRITES && settings->write_policy != WRITE_POLICY_AUTO)
        return option == (settings->write_policy == WRITE_POLICY_RO ? WRITES_RO : 0);
    if (knob == KNOB_EVICTION && settings->eviction != EVICTION_AUTO)
        return option == (settings->eviction == EVICTION_S3FIFO);
    if (option == 0)
        return true;
    if (knob == KNOB_EVICTION)
        return trials_of(client)->plain_turnovers >= TURNOVERS_TO_REORDER;
    if (knob == KNOB_WRITES && option == WRITES_RO)
        return terms.may_cost_wait;
    if (planning->settings->plain || knob == KNOB_SIZE)
        return false;
    if (knob == KNOB_READAHEAD || (knob == KNOB_ADMISSION && option == ADMIT_ALL_BUT_FLOODS))
        return true;
    /* Without admission, the few hottest blocks, which the sample may miss, would never get in. */
    if (knob == KNOB_ADMISSION ? option == ADMIT_NONE : option > WRITES_GENTLY_AROUND)
        return terms.may_cost_wait;
    if (terms.may_cost_wait)
        return knob == KNOB_ADMISSION;
    return !auto_lacks_evidence(trials_of(client));
}

/* A guest that sends its requests back to back waits for all of the disk's time, so both count. */
static bool is_no_slower(struct cost cost, struct cost other, struct disk_speed speed)
{
    return work_ns(cost.waited, speed) <= TOLERANCE * work_ns(other.waited, speed) + 1 &&
           work_ns(cost.disk, speed) <= TOLERANCE * work_ns(other.disk, speed) + 1;
}

/* A knob may give up time for wear, out of what the others have gained. */
static bool keeps_up_with_lru(const struct trials *trials, enum knob knob, unsigned option,
                              struct disk_speed speed)
{
    const struct cost *costs = trials->costs[knob];
    return is_no_slower(costs[option], costs[0], speed) ||
           (knob != KNOB_READAHEAD && is_no_slower(costs[option], trials->plain, speed));
}

static double total_of(struct cost cost, struct disk_speed speed, double price)
{
    return (1 - DISK_TIME_SHARE) * work_ns(cost.waited, speed) +
           DISK_TIME_SHARE * work_ns(cost.disk, speed) + price * cost.ssd_bytes + 1;
}

/*
 * The present option has a bonus, so that choices do not flap. So has the usual one, which returns
 * as soon as it costs no more. Eviction is different, as a change undoes the order of the blocks.
 */
static bool has_bonus(const struct trials *trials, enum knob knob, unsigned option, unsigned usual)
{
    return option == trials->choices[knob] || (option == usual && knob != KNOB_EVICTION);
}

unsigned auto_choose(const struct planning *planning, const struct plan_client *client,
                     enum knob knob, struct terms terms)
{
    const struct trials *trials = trials_of(client);
    struct disk_speed speed = disk_speed_of(&client->planned->disk_fit);
    bool knows_enough = auto_knows_enough(trials, knob);
    unsigned usual = knob == KNOB_ADMISSION ? ADMIT_ALL_BUT_FLOODS : 0, best = 0;
    double least = INFINITY,
           hysteresis = knob == KNOB_READAHEAD ? READAHEAD_HYSTERESIS : HYSTERESIS;
    for (unsigned i = 0; i < knob_options[knob]; i++) {
        unsigned option = (usual + i) % knob_options[knob];
        if (!is_allowed(planning, client, knob, option, terms))
            continue;
        double total = knows_enough ? total_of(trials->costs[knob][option], speed, terms.price) : 1;
        total *= has_bonus(trials, knob, option, usual) ? 1 - hysteresis : 1;
        /* Such an option is taken only if the config leaves no other. */
        if (knows_enough && !terms.may_cost_wait && !keeps_up_with_lru(trials, knob, option, speed))
            total = DBL_MAX;
        if (total < least) {
            least = total;
            best = option;
        }
    }
    return best;
}
