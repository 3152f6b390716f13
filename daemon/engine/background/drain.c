#include "engine/background/drain.h"

#include <errno.h>
#include <stdlib.h>

#include "common/memory.h"
#include "engine/core/completion.h"
#include "engine/core/wakeups.h"
#include "engine/durability/flusher.h"
#include "engine/durability/journal.h"

#define DRAIN_FAILED_BATCHES 4
/* The first may have begun before the drain, and a read error may pass. */
#define DRAIN_PASSES 4

struct drain {
    struct client *client;
    struct completion completion;
    struct waiter waiter; /* for the flush and then the commit that end it */
    uint64_t first_pass;
};

static void finish(struct client *client, int result)
{
    if (client_is_draining(client))
        client_enter(client, CLIENT_SERVING);
    wake_client(client);
    completion_finish(&client->drain->completion, result);
}

static void committed(struct waiter *waiter, int result)
{
    struct drain *drain = CONTAINER_OF(waiter, struct drain, waiter);
    waiter->wake = NULL;
    if (!drain->client->engine->closing)
        finish(drain->client, result < 0 ? result : drain->completion.result);
}

static void synced(struct waiter *waiter, int result)
{
    struct drain *drain = CONTAINER_OF(waiter, struct drain, waiter);
    struct client *client = drain->client;
    if (result < 0)
        drain->completion.result = result;
    else if (flusher_has_lost(client))
        drain->completion.result = -EBADMSG;
    waiter->wake = committed;
    store_await_commit(client->engine->store, journal_last_sequence(client), waiter);
}

void drain_advance(struct client *client)
{
    struct drain *drain = client->drain;
    if (!drain_is_pending(client) || drain->waiter.wake || barrier_bars_disk(&client->barrier))
        return;
    bool tried_enough = client->cleaning.passes - drain->first_pass >= DRAIN_PASSES;
    bool is_stuck = client->cleaning.failed_batches >= (tried_enough ? 1 : DRAIN_FAILED_BATCHES);
    if (client_is_leaving(client) || is_stuck) {
        finish(client, client_is_leaving(client) ? -ECANCELED : client->backing_error);
    } else if (client->reserved.dirty == 0 &&
               (client->map.dirty == 0 ||
                (tried_enough && client->map.dirty == client->map.lost))) {
        client_enter(client, CLIENT_DRAIN_SYNCING);
        drain->completion.result = client->map.dirty ? -EBADMSG : 0;
        drain->waiter.wake = synced;
        flusher_flush(client, &drain->waiter);
    }
}

bool drain_is_pending(const struct client *client)
{
    return completion_is_pending(&client->drain->completion);
}

void drain_begin(struct client *client, client_callback *done, void *context)
{
    INVARIANT(client->backing && !drain_is_pending(client));
    client->drain->completion = (struct completion){.done = done, .context = context};
    client->drain->first_pass = client->cleaning.passes;
    if (!client_is_leaving(client))
        client_enter(client, CLIENT_DRAINING);
}

struct drain *drain_new(struct client *client)
{
    struct drain *drain = must_calloc(1, sizeof(*drain));
    drain->client = client;
    return drain;
}

void drain_free(struct drain *drain)
{
    free(drain);
}
