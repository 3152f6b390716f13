/* Puts a new plan in force. The parts that it concerns then move towards it in the background. */
#include "engine/background/bins.h"
#include "engine/background/cleaner.h"
#include "engine/background/purge.h"
#include "engine/core/wakeups.h"
#include "engine/limits/limits.h"
#include "engine/path/dispatch.h"
#include "engine/path/readahead.h"
#include "engine/ram/ram.h"
#include "engine/space/admission.h"

/* A client that did nothing between two plans gives its buffers back. */
static void rest_if_idle(struct client *client)
{
    if (!client->backing)
        return;
    bool has_served = dispatch_take_activity(client), has_cleaned = cleaner_take_activity(client);
    if (has_served || has_cleaned)
        return;
    dispatch_rest(client);
    cleaner_rest(client);
}

void client_set_plan(struct client *client, const struct client_plan *plan)
{
    INVARIANT(plan->weight > 0 && plan->write_policy != WRITE_POLICY_AUTO);
    client->engine->promised += plan->quota_blocks - client->plan.quota_blocks;
    rest_if_idle(client);
    /* While a client is off, another host may be writing its disk. */
    if (client->plan.write_policy == WRITE_POLICY_OFF && plan->write_policy != WRITE_POLICY_OFF)
        purge_begin(client, PURGE_CLEAN);
    client->plan = bins_adopt(client, plan);
    ram_drop_unfit(client);
    admission_fit(client);
    if (client_limit(client) == 0)
        copies_drop(client, 0, UINT64_MAX);
    eviction_choose(&client->evictor, plan->eviction);
    wake_client(client);
    wake_cleaner(client);
    wake_writers(client);
}
