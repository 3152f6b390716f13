#include "engine/limits/budget.h"

#include <math.h>
#include <stdlib.h>

#include "common/memory.h"

/* The last of the savings, up to this share of what the budget has granted, are for short runs. */
#define RESERVE_SHARE 0.02
#define RESERVE_RUN_BYTES (64.0 * KIB)

struct budget {
    double savings;
    uint64_t noted_ns, noted_bytes;
    uint64_t age_ns; /* for how long it has been in force */
};

struct budget *budget_new(void)
{
    return must_calloc(1, sizeof(struct budget));
}

void budget_free(struct budget *budget)
{
    free(budget);
}

uint64_t budget_per_day(const struct engine *engine)
{
    return amount_bytes(engine->params.settings.write_budget,
                        engine->map.slots.capacity * engine->block_bytes);
}

/* It saves up for a day at most, and never borrows. */
double budget_savings(const struct engine *engine)
{
    const struct budget *budget = engine->budget;
    double per_day = (double)budget_per_day(engine);
    uint64_t written = engine->data_write_bytes + engine->info->metadata_write_bytes;
    return fmin(budget->savings +
                    per_day * (double)(loop_now(engine->loop) - budget->noted_ns) / NS_PER_DAY,
                per_day) -
           (double)(written - budget->noted_bytes);
}

void budget_settle(struct engine *engine)
{
    struct budget *budget = engine->budget;
    uint64_t now_ns = loop_now(engine->loop);
    budget->savings = budget_per_day(engine) ? budget_savings(engine) : 0;
    budget->age_ns = budget_per_day(engine) ? budget->age_ns + (now_ns - budget->noted_ns) : 0;
    budget->noted_ns = now_ns;
    budget->noted_bytes = engine->data_write_bytes + engine->info->metadata_write_bytes;
    engine->info->budget = (struct budget_note){(int64_t)budget->savings, budget->age_ns};
}

/* Nothing accrues while the daemon is stopped. A debt is carried over up to a day's budget. */
void budget_restore(struct engine *engine)
{
    const struct budget_note *note = &engine->info->budget;
    *engine->budget =
        (struct budget){.savings = fmax((double)note->saved_bytes, -(double)budget_per_day(engine)),
                        .noted_ns = loop_now(engine->loop),
                        .age_ns = min_u64(note->age_ns, NS_PER_DAY)};
    budget_settle(engine);
}

bool budget_allows(struct engine *engine, uint64_t blocks)
{
    if (budget_per_day(engine) == 0)
        return true;
    budget_settle(engine);
    const struct budget *budget = engine->budget;
    double bytes = (double)(blocks * engine->block_bytes);
    double granted = (double)budget_per_day(engine) * fmin((double)budget->age_ns / NS_PER_DAY, 1);
    return budget->savings >= bytes + RESERVE_SHARE * granted * fmin(bytes / RESERVE_RUN_BYTES, 1);
}
