/*
 * vFRM and its two versions for several clients (Tai's dissertation, 4.2 and 4.3). They cache whole
 * bins. vFRM takes the hottest of all clients. G1-vFRM first gives each client an equal private
 * zone, and fills a public zone with the best of the rest. G2-vFRM fills one zone by long-term
 * frequency and the other by the last epoch's requests.
 */
#include "policy/partitioners.h"
#include "policy/schemes/zones.h"

static void rank_by_temperature(const struct selection *selection, struct candidate *candidate)
{
    (void)selection;
    candidate->score = bin_temperature(candidate->bin);
    candidate->tier = candidate->score > 0 || candidate->last_zone != ZONE_NONE ? 0 : -1;
}

static void plan_vfrm(struct planning *planning)
{
    struct selection selection;
    selection_begin(&selection, planning);
    selection_fill(&selection, ZONE_PUBLIC, rank_by_temperature, selection.room, SIZE_MAX);
    selection_finish(&selection);
}

/* The last epoch's bins; then those that just left a private zone; then the old public ones. */
static void rank_for_public(const struct selection *selection, struct candidate *candidate)
{
    static const int tiers[] = {
        [ZONE_NONE] = -1, [ZONE_PUBLIC] = 0, [ZONE_PRIVATE] = 1, [ZONE_MINIMUM] = 1};
    uint32_t requests = candidate->bin->requests[0];
    (void)selection;
    candidate->tier = requests ? 2 : tiers[candidate->last_zone];
    candidate->score = requests ? requests : bin_temperature(candidate->bin);
}

static void rank_for_private(const struct selection *selection, struct candidate *candidate)
{
    rank_for_public(selection, candidate);
    if (candidate->tier == 0)
        candidate->tier = -1;
}

static void plan_g1_vfrm(struct planning *planning)
{
    struct selection selection;
    selection_begin(&selection, planning);
    size_t each =
        (size_t)(planning->settings->private_share * (double)selection.room) / planning->count;
    selection_fill(&selection, ZONE_PRIVATE, rank_for_private, SIZE_MAX, each);
    selection_fill(&selection, ZONE_PUBLIC, rank_for_public,
                   selection.room - each * planning->count, SIZE_MAX);
    selection_finish(&selection);
}

static double halve_periodically(const struct policy_settings *settings, uint64_t epoch)
{
    return epoch % (uint64_t)settings->aging_epochs == 0 ? 0.5 : 1;
}

const struct partitioner vfrm_partitioner = {
    .name = "vfrm",
    .plan = plan_vfrm,
    .heat_aging = halve_periodically,
};

const struct partitioner g1_vfrm_partitioner = {
    .name = "g1-vfrm",
    .plan = plan_g1_vfrm,
    .heat_aging = halve_periodically,
};

const struct partitioner g2_vfrm_partitioner = {
    .name = "g2-vfrm",
    .plan = plan_fixed_zones,
    .heat_aging = halve_periodically,
};
