/*
 * The ways to divide the cache that partitioners have in common. Each of them leaves every quota
 * between its client's min and max, and the sum within what there is to divide.
 */
#pragma once

#include "policy/scheme.h"

/*
 * Divides `total` in proportion to `claims`. It bisects for the highest level at which the quotas,
 * each being level x claim within its bounds, still fit. `ceilings` may be NULL.
 */
void share_out(struct planning *planning, uint64_t total, const double *claims,
               const uint64_t *ceilings);
/* Each client gets its demand if all fit, and otherwise a share by its demand and weight. */
void share_by_demand(struct planning *planning, uint64_t (*demand)(const struct planning *planning,
                                                                   struct plan_client *client));
/*
 * Each client gets the size at which its curve ends if all fit. Otherwise the sizes are those with
 * the greatest sum of hit ratio x weight x worth. `worth` may be NULL.
 */
void share_by_curves(struct planning *planning, enum curve_kind kind,
                     double (*worth)(const struct plan_client *client));
/* Raises each client's min to the floor that `min_blocks` asks for, as far as there is room. */
void raise_minimums(struct planning *planning);
/* Makes each quota the client's limit too, if lending is off. */
void hold_to_quotas(struct planning *planning);
/* Gives the client's curve, with each size raised by the doubt that sampling leaves. */
void plan_client_curve(const struct plan_client *client, enum curve_kind kind, struct curve *curve);
/* Gives the least size whose hit ratio is within `wss_tolerance` of the curve's best. */
uint64_t working_set_of(const struct planning *planning, const struct curve *curve);
/* An idle client keeps its space while there is enough, and loses it to those who work. */
double activity_of(const struct plan_client *client);
