#include "service/calls/resize.h"

#include "common/json.h"

#define MARK_OPENING UINT64_MAX

static void refuse(struct call *call, const char *why)
{
    struct error error;
    error_set(&error, 0, "client %s: %.1900s", call->request.client, why);
    call_finish(call, NULL, error.text);
}

static void answer(struct call *call, const struct growth_outcome *outcome)
{
    if (outcome->error.text[0]) {
        refuse(call, outcome->error.text);
        return;
    }
    json_t *result = json_object();
    json_put_text(result, "name", call->request.client);
    json_put_count(result, "old_size_bytes", outcome->old_bytes);
    json_put_count(result, "size_bytes", outcome->new_bytes);
    json_put_count(result, "connections", outcome->connections);
    json_put_bool(result, "reconnected", call->request.reconnect && outcome->connections);
    call_finish(call, result, NULL);
}

static void begin(struct export *export, struct call *call)
{
    const struct control_request *request = &call->request;
    if (growth_obstacle(export)) {
        refuse(call, growth_obstacle(export));
    } else if (!export->client) {
        refuse(call, export->failure ? export->error.text : "it is still starting; try again");
    } else {
        call->mark = runtime_next_serial(export->runtime);
        growth_ask(export, (struct growth_order){call->mark, request->size_bytes,
                                                 request->is_relative, request->reconnect});
    }
}

/* A client that waits for demand has no size until its disk has been opened. */
static void open_first(struct export *export, struct call *call)
{
    if (!call->mark)
        hold_ask_for_disk(export);
    call->mark = export->hold.wants_check ? MARK_OPENING : 0;
    if (!call->mark && export_awaits_demand(export))
        refuse(call, export->hold.trouble.text);
    else if (!call->mark)
        runtime_wake(export->runtime);
}

/* The mark is the order's serial. Until there is one, the call waits for its turn. */
void resize_advance_call(struct exports *exports, struct call *call)
{
    struct export *export = exports_find(exports, call->request.client);
    if (!export)
        refuse(call, "it is not in the daemon's config");
    else if (call->mark == MARK_OPENING || (!call->mark && export_awaits_demand(export)))
        open_first(export, call);
    else if (call->mark && export->growth.ended.serial == call->mark)
        answer(call, &export->growth.ended);
    else if (call->mark && export->growth.order.serial != call->mark)
        refuse(call, "another change came between; see 'nbdcachectl status'");
    else if (!call->mark && exports->runtime->is_ready && export->growth.step == GROWTH_NONE &&
             !export_is_thawing(export))
        begin(export, call);
}
