/*
 * Algorithm 4 of Rao's survey (4.2.1) plans RAM and the SSD together. RAM goes by fair shares
 * (equation 4.1). A client's size in both levels together follows from its latency target, or is an
 * equal share (4.3), and the SSD makes up what its RAM lacks of that (4.4).
 */
#include <stdio.h>
#include <string.h>

#include "policy/partitioners.h"
#include "policy/ram.h"
#include "policy/schemes/fair.h"
#include "policy/schemes/slo.h"
#include "policy/sharing.h"

/* RAM holds only blocks that were read. */
static void share_ram_fairly(struct planning *ram)
{
    share_fairly(ram, CURVE_READS);
}

/*
 * An inclusive level repeats blocks of the SSD, so it adds nothing to what a client can hold. An
 * exclusive one adds the part that keeps reused blocks.
 */
static uint64_t added_by_ram(const struct planning *planning, const struct plan_client *client)
{
    uint64_t staying = client->plan->ram_blocks - client->plan->ram_blocks / RAM_LEAVING_SHARE;
    return planning->input->ram_is_exclusive ? staying - staying / RAM_PROBATION_SHARE : 0;
}

static void add_ram(struct planning *planning, struct plan_client *client)
{
    uint64_t added = added_by_ram(planning, client);
    planning->capacity += added;
    client->min += added;
    client->max += added;
}

static void subtract_ram(struct planning *planning, struct plan_client *client)
{
    uint64_t added = added_by_ram(planning, client);
    planning->capacity -= added;
    client->min -= added;
    client->max -= added;
    client->plan->quota_blocks -= added;
}

static void explain_ram(const struct planning *planning, struct plan_client *client)
{
    char *reason = client->planned->reason;
    snprintf(reason + strlen(reason), REASON_BYTES - strlen(reason),
             "; its fair share of RAM is %.1f MiB, which spares the SSD %.1f MiB",
             blocks_in_mib(planning, client->plan->ram_blocks),
             blocks_in_mib(planning, added_by_ram(planning, client)));
}

static void plan_two_level(struct planning *planning)
{
    plan_ram(planning, share_ram_fairly);
    raise_minimums(planning);
    for (size_t i = 0; i < planning->count; i++)
        add_ram(planning, &planning->clients[i]);
    share_by_targets(planning);
    for (size_t i = 0; i < planning->count; i++)
        subtract_ram(planning, &planning->clients[i]);
    hold_to_quotas(planning);
    for (size_t i = 0; i < planning->count; i++) {
        struct plan_client *client = &planning->clients[i];
        if (client->plan->ram_blocks == 0)
            continue;
        /* A limit of 0 would turn the client's RAM off too. */
        client->plan->limit_blocks = max_u64(client->plan->limit_blocks, 1);
        explain_ram(planning, client);
    }
}

const struct partitioner two_level_partitioner = {
    .name = "two-level",
    .plan = plan_two_level,
    .plans_ram = true,
};
