#include "service/calls/sizing_curve.h"

#include "common/json.h"
#include "control/describe.h"

struct sizing_curve_job {
    struct job job;
    struct exports *exports;
    struct control_server *control;
    uint64_t mark; /* of the call that it is for */
    uint16_t client;
    struct sizing_curve sizing_curve;
};

static void copy_sizing_curve(struct job *job)
{
    struct sizing_curve_job *own = CONTAINER_OF(job, struct sizing_curve_job, job);
    own->sizing_curve = *planner_sizing_curve(own->exports->epochs->planner, own->client);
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
        call_finish(call,
                    json_pack("{s:o, s:o}", "curve",
                              describe_sizing_curve(&own->sizing_curve, &cache), "history",
                              export ? describe_history(&export->plan.history) : json_array()),
                    NULL);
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
    own->exports = exports;
    own->control = call->server;
    own->mark = call->mark = runtime_next_serial(exports->runtime);
    own->client = client_id(export->client);
    epochs_submit(exports->epochs, &own->job);
}
