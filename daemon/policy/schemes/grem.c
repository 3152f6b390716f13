/*
 * GREM and D_GREM (Yang, Tai, Bhimani, Wang, Mi and Sheng, 2016).
 *
 * GREM fills a long-term zone with the most frequent bins, and a short-term zone with those of the
 * last epoch. It differs from G2-vFRM only in how the frequencies fade. D_GREM also moves the split
 * between the zones each epoch: towards the zone that served more bytes, or, when the working set
 * changes sharply, far enough for the short-term zone to hold the newly hot bins.
 */
#include <math.h>

#include "common/memory.h"
#include "policy/partitioners.h"
#include "policy/schemes/zones.h"

/* What the last epoch did with the zones as they were. */
struct window {
    size_t working_set, long_term_bins;
    double long_term_requests;
    double long_term_bytes, short_term_bytes;
};

/* What D_GREM remembers from one epoch to the next. */
struct split {
    double private_share;
    size_t last_working_set;
};

static double grem_aging(const struct policy_settings *settings, uint64_t epoch)
{
    (void)epoch;
    return settings->grem_aging;
}

static void *new_split(const struct policy_settings *settings)
{
    struct split *split = must_calloc(1, sizeof(*split));
    split->private_share = settings->private_share;
    return split;
}

static struct window look_back(const struct selection *selection)
{
    struct window window = {0};
    for (size_t i = 0; i < selection->count; i++) {
        const struct candidate *candidate = &selection->candidates[i];
        const struct bin *bin = candidate->bin;
        if (bin->requests[0] == 0)
            continue;
        window.working_set++;
        if (candidate->last_zone == ZONE_PUBLIC)
            window.short_term_bytes += (double)bin->bytes;
        if (candidate->last_zone == ZONE_PRIVATE) {
            window.long_term_bins++;
            window.long_term_requests += bin->requests[0];
            window.long_term_bytes += (double)bin->bytes;
        }
    }
    return window;
}

/* Equations 5 to 7. */
static double short_term_share_in_burst(const struct selection *selection,
                                        const struct window *window)
{
    double threshold = selection->planning->settings->grem_gamma * window->long_term_requests /
                       fmax((double)window->long_term_bins, 1);
    size_t qualified = 0;
    for (size_t i = 0; i < selection->count; i++)
        qualified += selection->candidates[i].last_zone != ZONE_PRIVATE &&
                     selection->candidates[i].bin->requests[0] > threshold;
    return (double)qualified / fmax((double)selection->room, 1);
}

static void move_split(const struct selection *selection)
{
    const struct policy_settings *settings = selection->planning->settings;
    struct split *split = selection->planning->state;
    struct window window = look_back(selection);
    double short_term = 1 - split->private_share, now = (double)window.working_set;
    double before = (double)split->last_working_set;
    double long_term_worth = settings->grem_alpha * window.long_term_bytes;
    if (window.working_set == 0)
        return;
    if (before > 0 && fabs(now - before) / now >= settings->grem_beta)
        short_term = fmax(short_term, short_term_share_in_burst(selection, &window));
    else if (window.short_term_bytes + long_term_worth > 0)
        short_term = window.short_term_bytes / (window.short_term_bytes + long_term_worth);
    split->private_share =
        1 - fmin(fmax(short_term, settings->grem_min_zone), 1 - settings->grem_min_zone);
    split->last_working_set = window.working_set;
}

static void plan_d_grem(struct planning *planning)
{
    const struct split *split = planning->state;
    struct selection selection;
    selection_begin(&selection, planning);
    if (planning->ends_epoch)
        move_split(&selection);
    select_by_frequency_and_recency(&selection, split->private_share);
    selection_finish(&selection);
}

const struct partitioner grem_partitioner = {
    .name = "grem",
    .plan = plan_fixed_zones,
    .heat_aging = grem_aging,
};

const struct partitioner d_grem_partitioner = {
    .name = "d-grem",
    .plan = plan_d_grem,
    .heat_aging = grem_aging,
    .new_state = new_split,
};
