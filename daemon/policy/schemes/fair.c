/*
 * The fair shares of Tran and others (Rao's survey, 3.2.2). A miss equation is fitted to each
 * client's curve, and the shares follow in closed form from the equations' parameters.
 */
#include "policy/schemes/fair.h"

#include <math.h>
#include <stdlib.h>

#include "common/memory.h"
#include "policy/partitioners.h"
#include "policy/schemes/miss_equation.h"
#include "policy/sharing.h"

void share_fairly(struct planning *planning, enum curve_kind kind)
{
    struct miss_equation *equations = must_calloc(planning->count, sizeof(*equations));
    double *weights = must_calloc(planning->count, sizeof(*weights));
    double *claims = must_calloc(planning->count, sizeof(*claims));
    for (size_t i = 0; i < planning->count; i++) {
        struct plan_client *client = &planning->clients[i];
        struct curve curve;
        plan_client_curve(client, kind, &curve);
        equations[i] = miss_equation_fit(&curve, working_set_of(planning, &curve));
        weights[i] = client->weight;
        plan_client_explain(client,
                            "it has its fair share; its misses stop falling at %.1f MiB, at %.0f%%",
                            blocks_in_mib(planning, (uint64_t)equations[i].full_size),
                            100 * equations[i].least_misses);
    }
    miss_equation_shares(equations, weights, planning->count, (double)planning->capacity, claims);
    for (size_t i = 0; i < planning->count; i++)
        claims[i] = fmax(claims[i], 0);
    share_out(planning, planning->capacity, claims, NULL);
    free(equations);
    free(weights);
    free(claims);
}

static void plan_fair(struct planning *planning)
{
    raise_minimums(planning);
    share_fairly(planning, CURVE_ALL);
    hold_to_quotas(planning);
}

const struct partitioner fair_partitioner = {.name = "fair", .plan = plan_fair};
