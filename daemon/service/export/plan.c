#include "service/export/plan.h"

#include <string.h>

#include "common/log.h"

void export_plan_restart(struct export_plan *plan, uint64_t serial)
{
    plan->serial = serial;
    plan->is_planned = false;
}

void export_plan_apply(struct export_plan *plan, struct client *client,
                       const struct plan_input *input, const struct planned_client *planned,
                       uint64_t uptime_ns)
{
    client_set_plan(client, &planned->plan);
    if (planned->misses_target && !plan->misses_target)
        log_warning("client %s cannot meet its latency target: %s", client_record(client)->name,
                    planned->reason);
    if (input->ends_epoch || plan->history.count == 0)
        history_add(&plan->history, (struct history_point){
                                        uptime_ns, planned->plan.quota_blocks * input->block_bytes,
                                        planned->plan.write_policy});
    plan->misses_target = planned->misses_target;
    plan->is_planned = true;
    plan->forecast = planned->forecast;
    memcpy(plan->reason, planned->reason, sizeof(plan->reason));
}
