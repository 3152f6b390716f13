#include "service/calls/sizing_curve.h"

#include "common/json.h"
#include "control/describe.h"

struct sizing_curve_job {
    struct job job;
    struct exports *exports;
    struct control_server *control;
    uint64_t mark; /* of the call that it is for */
    uint16_t client;
    struct disk_fit disk_fit;
    struct outlook outlook;
};

static void copy_sizing_curve(struct job *job)
{
    struct sizing_curve_job *own = CONTAINER_OF(job, struct sizing_curve_job, job);
    planner_outlook(own->exports->epochs->planner, own->client, &own->disk_fit, &own->outlook);
}

static void answer(struct job *job)
{
    struct sizing_curve_job *own = CONTAINER_OF(job, struct sizing_curve_job, job);
    struct exports *exports = own->exports;
    struct engine_status cache;
    engine_status(exports->runtime->cache.engine, &cache);
    struct call *call = control_find_call(own->control, CONTROL_OUTLOOK, own->mark);
    if (call) {
        const struct export *export = exports_find(exports, call->request.client);
        json_t *result = json_pack("{s:o}", "history",
                                   export ? describe_history(&export->plan.history) : json_array());
        describe_outlook(result, &own->outlook, &cache,
                         exports->runtime->config->engine.dirty_percent);
        if (export)
            json_put_count(result, "max_bytes",
                           min_u64(amount_bytes(export->config.settings.max, cache.capacity_bytes),
                                   cache.capacity_bytes));
        call_finish(call, result, NULL);
    }
    epochs_note_job_done(exports->epochs);
    free(own);
}

void sizing_curve_advance_call(struct exports *exports, struct call *call)
{
    const struct export *export = exports_find(exports, call->request.client);
    if (call->mark)
        return;
    if (!export || !export->client) {
        call_finish(call, NULL, "that client is not served");
        return;
    }
    struct sizing_curve_job *own = must_calloc(1, sizeof(*own));
    own->job = (struct job){.run = copy_sizing_curve, .done = answer};
    struct client_status status;
    client_status(export->client, &status);
    own->disk_fit = status.disk_fit;
    own->exports = exports;
    own->control = call->server;
    own->mark = call->mark = runtime_next_serial(exports->runtime);
    own->client = client_id(export->client);
    epochs_submit(exports->epochs, &own->job);
}
