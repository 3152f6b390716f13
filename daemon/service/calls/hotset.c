#include "service/calls/hotset.h"

#include <errno.h>

#include "common/json.h"

enum warming_step {
    WARMING_NEW,
    WARMING_AWAITS_DISK,
    WARMING_BEGUN,
};

struct listing {
    json_t *rows; /* of offset, length and age */
    struct byte_range run;
    unsigned age;
};

static void end_run(struct listing *listing)
{
    if (listing->run.length)
        json_array_append_new(listing->rows,
                              json_pack("[IIi]", (json_int_t)listing->run.offset,
                                        (json_int_t)listing->run.length, listing->age));
}

static void add_range(void *context, struct byte_range range, unsigned age)
{
    struct listing *listing = context;
    if (range.offset == listing->run.offset + listing->run.length && age == listing->age) {
        listing->run.length += range.length;
        return;
    }
    end_run(listing);
    *listing = (struct listing){listing->rows, range, age};
}

static struct client *served_client(const struct exports *exports, struct call *call)
{
    const struct export *export = exports_find(exports, call->request.client);
    if (export && export_is_online(export))
        return export->client;
    call_finish(call, NULL, "that client is not online; 'nbdcachectl status' says why");
    return NULL;
}

/* The mark is the walk's cursor. */
void hotset_advance_listing(struct exports *exports, struct call *call)
{
    const struct client *client = served_client(exports, call);
    call->awaits_room = true;
    if (!client || call->output_length)
        return;
    struct listing listing = {.rows = json_array()};
    bool has_more = client_walk_cached(client, &call->mark, add_range, &listing);
    end_run(&listing);
    call_send(call, "ranges", listing.rows);
    if (!has_more)
        call_finish(call,
                    json_pack("{s:I}", "size_bytes", (json_int_t)client_record(client)->size_bytes),
                    NULL);
}

static const char *begin_warming(struct client *client, const struct control_request *request)
{
    struct client_status status;
    client_status(client, &status);
    if (status.write_policy == WRITE_POLICY_OFF)
        return "its write policy is off, so it caches nothing; change that and reload first";
    if (!request->continues)
        client_cancel_warming(client);
    return client_warm(client, request->ranges, request->range_count) < 0
               ? "too many ranges wait to be loaded"
               : NULL;
}

static const char *why_not_held(const struct export *export, const struct call *call)
{
    if (call->mark == WARMING_AWAITS_DISK && export->hold.check_failed)
        return export->hold.trouble.text;
    return export->disk.stage == STAGE_ATTACHED ? NULL
                                                : "its disk was released meanwhile; warm it again";
}

/* The mark is a warming_step. The disk stays held for as long as there is something to load. */
void hotset_advance_warming(struct exports *exports, struct call *call)
{
    struct client *client = served_client(exports, call);
    struct export *export = exports_find(exports, call->request.client);
    struct client_status status;
    if (!client)
        return;
    if (call->mark == WARMING_NEW) {
        call->mark = WARMING_AWAITS_DISK;
        hold_ask_for_disk(export);
    }
    if (call->mark == WARMING_AWAITS_DISK && export->hold.wants_check)
        return;
    const char *refusal = why_not_held(export, call);
    if (!refusal && call->mark == WARMING_AWAITS_DISK)
        refusal = begin_warming(client, &call->request);
    call->mark = WARMING_BEGUN;
    client_status(client, &status);
    if (refusal || !call->request.waits || status.warming_bytes == 0)
        call_finish(call,
                    json_pack("{s:I, s:I}", "warming_bytes", (json_int_t)status.warming_bytes,
                              "used_bytes", (json_int_t)status.used_bytes),
                    refusal);
}
