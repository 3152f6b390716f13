/*
 * Keeps the writes to the cache devices within `write_budget`. The budget accrues evenly over the
 * day, and every byte of data or journal that is written is taken from the savings.
 */
#pragma once

#include "engine/core/cache.h"

struct budget *budget_new(void);
void budget_free(struct budget *budget);
/* In bytes; 0 if there is no budget. */
uint64_t budget_per_day(const struct engine *engine);
double budget_savings(const struct engine *engine);
/* Takes the savings from the journal, at a start. */
void budget_restore(struct engine *engine);
/* Call it before the budget changes, and before its note is saved. */
void budget_settle(struct engine *engine);
bool budget_allows(struct engine *engine, uint64_t blocks);
