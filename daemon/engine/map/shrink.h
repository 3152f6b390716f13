/*
 * What a pool does when its device shrinks, or its journal area moves. Each function that gives a
 * bool does a bounded step, and is to be called again until it gives true.
 */
#pragma once

#include "engine/map/pool.h"

/* From that place on, a slot that is released is withheld. slots_lift_limit undoes it. */
void slots_set_limit(struct slot_table *table, unsigned member, uint32_t limit);
/* Withholds the slots from the limit on that were free already. */
bool slots_withhold_free(struct slot_table *table, unsigned member);
/* Whether every slot from the limit on is withheld, or was never used. */
bool slots_are_vacated(const struct slot_table *table, unsigned member);
/* Ends the pool at its limit. The slots from there on must be vacated. */
bool slots_cut_at_limit(struct slot_table *table, unsigned member);
/* Makes the places of the hole free slots. */
bool slots_fill_hole(struct slot_table *table, unsigned member);
