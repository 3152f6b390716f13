#include "policy/settings.h"

#include <string.h>

#include "policy/scheme.h"

static const struct partitioner partitioners[] = {
    {"auto", plan_auto, false},
    {"shared", plan_shared, false},
    {"static", plan_static, false},
    {"hybrid", plan_hybrid, false},
    {"wss", plan_wss, false},
    {"eci", plan_eci, false},
    {"centaur", plan_centaur, false},
    {"vcacheshare", plan_vcacheshare, false},
    {"cloudcache", plan_cloudcache, false},
    {"fair", plan_fair, false},
    {"slo", plan_slo, false},
    {"vfrm", plan_vfrm, true},
    {"g1-vfrm", plan_g1_vfrm, true},
    {"g2-vfrm", plan_g2_vfrm, true},
    {"grem", plan_grem, true},
    {"d-grem", plan_d_grem, true},
};

struct policy_settings policy_default_settings(void)
{
    return (struct policy_settings){.partitioner = &partitioners[0],
                                    .epoch_ns = 60 * NS_PER_S,
                                    .lend = true,
                                    POLICY_PARAMETERS(POLICY_DEFAULT)};
}

const struct partitioner *partitioner_at(size_t index)
{
    return index < ARRAY_LENGTH(partitioners) ? &partitioners[index] : NULL;
}

const struct partitioner *partitioner_find(const char *name)
{
    for (size_t i = 0; i < ARRAY_LENGTH(partitioners); i++)
        if (strcasecmp(partitioners[i].name, name) == 0)
            return &partitioners[i];
    return NULL;
}

const char *partitioner_name(const struct partitioner *partitioner)
{
    return partitioner->name;
}
