/* Decides when a drain is over. It ends either way: it names the error rather than wait for ever.
 */
#include <errno.h>

#include "engine/private.h"

#define DRAIN_FAILED_BATCHES 4
/* The first may have begun before the drain, and a read error may pass. */
#define DRAIN_PASSES 4

static struct client *draining_client(struct waiter *waiter)
{
    return CONTAINER_OF(waiter, struct client, drain.completion.waiter);
}

static void committed(struct waiter *waiter, int result)
{
    struct client *client = draining_client(waiter);
    if (client->engine->closing)
        return;
    client_wake(client);
    completion_finish(&client->drain.completion,
                      result < 0 ? result : client->drain.completion.result);
}

static void synced(struct waiter *waiter, int result)
{
    struct client *client = draining_client(waiter);
    if (result < 0)
        client->drain.completion.result = result;
    else if (client->flusher.lost.count)
        client->drain.completion.result = -EBADMSG;
    waiter->wake = committed;
    store_await_commit(client->engine->store, client->last_sequence, waiter);
}

void drain_advance(struct client *client)
{
    struct completion *completion = &client->drain.completion;
    const struct cleaner *cleaner = &client->cleaner;
    if (!completion->done || completion->waiting || freeze_bars_disk(&client->freeze))
        return;
    bool tried_enough = cleaner->passes - client->drain.first_pass >= DRAIN_PASSES;
    bool is_stuck = cleaner->failed_batches >= (tried_enough ? 1 : DRAIN_FAILED_BATCHES);
    if (client->leaving.done || is_stuck) {
        client_wake(client);
        completion_finish(completion, client->leaving.done ? -ECANCELED : client->backing_error);
    } else if (client->reserved_dirty == 0 &&
               (client->map.dirty == 0 ||
                (tried_enough && client->map.dirty == client->map.lost))) {
        completion->result = client->map.dirty ? -EBADMSG : 0;
        completion->waiting = true;
        completion->waiter.wake = synced;
        flusher_flush(client, &completion->waiter);
    }
}

void client_drain(struct client *client, client_callback *done, void *context)
{
    INVARIANT(client->backing && !client->drain.completion.done);
    client->drain = (struct drain){.completion = {.done = done, .context = context},
                                   .first_pass = client->cleaner.passes};
    client->cleaner.failed_batches = 0;
    cleaner_wake(client);
    space_wake(client);
}
