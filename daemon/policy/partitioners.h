/* Every partitioner. Only their list in partitioners.c refers to one by its identifier. */
#pragma once

#include "policy/scheme.h"

extern const struct partitioner auto_partitioner;
extern const struct partitioner shared_partitioner;
extern const struct partitioner static_partitioner;
extern const struct partitioner hybrid_partitioner;
extern const struct partitioner wss_partitioner;
extern const struct partitioner eci_partitioner;
extern const struct partitioner centaur_partitioner;
extern const struct partitioner vcacheshare_partitioner;
extern const struct partitioner cloudcache_partitioner;
extern const struct partitioner fair_partitioner;
extern const struct partitioner slo_partitioner;
extern const struct partitioner two_level_partitioner;
extern const struct partitioner vfrm_partitioner;
extern const struct partitioner g1_vfrm_partitioner;
extern const struct partitioner g2_vfrm_partitioner;
extern const struct partitioner grem_partitioner;
extern const struct partitioner d_grem_partitioner;
extern const struct partitioner lmst_partitioner;
