/* Sizes for latency targets, for the partitioners that divide the cache by them. */
#pragma once

#include "policy/scheme.h"

/* Sets the quotas and `misses_target`, and raises the min of each client whose target is met. */
void share_by_targets(struct planning *planning);
