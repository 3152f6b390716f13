/* The call for a client's history and miss-ratio curve. The curve is the epoch thread's. */
#include "common/json.h"
#include "control/describe.h"
#include "service/service.h"

struct sizing_curve_job {
    struct job job;
    struct service *service;
    uint64_t mark; /* of the call that it is for */
    uint16_t client;
    struct sizing_curve sizing_curve;
};

static void copy_sizing_curve(struct job *job)
{
    struct sizing_curve_job *own = CONTAINER_OF(job, struct sizing_curve_job, job);
    own->sizing_curve = *planner_sizing_curve(own->service->epochs.planner, own->client);
}

static void answer(struct job *job)
{
    struct sizing_curve_job *own = CONTAINER_OF(job, struct sizing_curve_job, job);
    struct service *service = own->service;
    struct engine_status cache;
    engine_status(service->cache.engine, &cache);
    LIST_FOR_EACH (node, &service->control.calls) {
        struct call *call = call_of(node);
        if (!call->is_open || call->request.verb != CONTROL_OUTLOOK || call->mark != own->mark)
            continue;
        const struct guest *guest = service_find_guest(service, call->request.client);
        call_finish(call,
                    json_pack("{s:o, s:o}", "curve",
                              describe_sizing_curve(&own->sizing_curve, &cache), "history",
                              guest ? describe_history(&guest->history) : json_array()),
                    NULL);
    }
    service->epochs.jobs_out--;
    free(own);
}

void sizing_curve_advance_call(struct service *service, struct call *call)
{
    const struct guest *guest = service_find_guest(service, call->request.client);
    if (call->mark)
        return;
    if (!guest || !guest->client) {
        call_finish(call, NULL, "that client is not served");
        return;
    }
    struct sizing_curve_job *own = must_calloc(1, sizeof(*own));
    own->job = (struct job){.run = copy_sizing_curve, .done = answer};
    own->service = service;
    own->mark = call->mark = ++service->next_serial;
    own->client = client_id(guest->client);
    epochs_submit(&service->epochs, &own->job);
}
