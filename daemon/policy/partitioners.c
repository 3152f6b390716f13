#include "policy/partitioners.h"

#include <string.h>

/* The first is the default. Messages and comparisons list them in this order. */
static const struct partitioner *const partitioners[] = {
    &auto_partitioner,       &shared_partitioner,  &static_partitioner,  &hybrid_partitioner,
    &wss_partitioner,        &eci_partitioner,     &centaur_partitioner, &vcacheshare_partitioner,
    &cloudcache_partitioner, &fair_partitioner,    &slo_partitioner,     &two_level_partitioner,
    &vfrm_partitioner,       &g1_vfrm_partitioner, &g2_vfrm_partitioner, &grem_partitioner,
    &d_grem_partitioner,     &lmst_partitioner,
};

struct policy_settings policy_default_settings(void)
{
    return (struct policy_settings){.partitioner = partitioners[0],
                                    .epoch_ns = 60 * NS_PER_S,
                                    .lend = true,
                                    POLICY_PARAMETERS(POLICY_DEFAULT)};
}

const struct partitioner *partitioner_at(size_t index)
{
    return index < ARRAY_LENGTH(partitioners) ? partitioners[index] : NULL;
}

const struct partitioner *partitioner_find(const char *name)
{
    for (size_t i = 0; i < ARRAY_LENGTH(partitioners); i++)
        if (strcasecmp(partitioners[i]->name, name) == 0)
            return partitioners[i];
    return NULL;
}

const char *partitioner_name(const struct partitioner *partitioner)
{
    return partitioner->name;
}
