/*
 * A guest's flush, and the flushes of the backing disk. A failed one may have dropped earlier
 * writes although the next succeeds, so the guest is told once, whoever asked for it.
 */
#include <errno.h>
#include <string.h>

#include "engine/private.h"

static void start_sync(struct client *client)
{
    struct syncer *syncer = &client->syncer;
    if (syncer->in_flight || list_is_empty(&syncer->next))
        return;
    list_splice(&syncer->running, &syncer->next);
    syncer->in_flight = true;
    syncer->covers_unsynced = syncer->unsynced;
    syncer->covers_at_risk = syncer->at_risk;
    syncer->unsynced = syncer->at_risk = false;
    device_submit(client->backing, &syncer->io);
}

void syncer_note_loss(struct client *client, int error)
{
    client->syncer.unreported = error;
    client->syncer.losses++;
}

static void note_failure(struct client *client, int result)
{
    struct syncer *syncer = &client->syncer;
    client->counters.backing_errors++;
    if (log_limit_allows(&client->log_limit, loop_now(client->engine->loop)))
        log_error("client %s: cannot flush its backing disk: %s", client->record.name,
                  strerror(-result));
    syncer->failures++;
    syncer->last_error = result;
    syncer->unsynced |= syncer->covers_unsynced;
    if (syncer->covers_at_risk || syncer->at_risk) {
        syncer->at_risk = false;
        syncer_note_loss(client, result);
        sweep_begin(client, SWEEP_CLEAN);
    }
}

static void synced(struct io *io)
{
    struct client *client = io->owner;
    struct syncer *syncer = &client->syncer;
    int result = io->result;
    if (client->engine->closing)
        return;
    if (result < 0)
        note_failure(client, result);
    if (result < 0 || client->cleaner.failed_batches == 0)
        client->backing_error = result;
    struct list finished;
    list_init(&finished);
    list_splice(&finished, &syncer->running);
    syncer->in_flight = syncer->covers_unsynced = false;
    start_sync(client);
    waiters_wake(&finished, UINT64_MAX, result);
}

void syncer_init(struct client *client)
{
    client->syncer = (struct syncer){.io = {.type = IO_FLUSH, .done = synced, .owner = client}};
    list_init(&client->syncer.running);
    list_init(&client->syncer.next);
}

void syncer_sync(struct client *client, struct waiter *waiter)
{
    list_append(&client->syncer.next, &waiter->link);
    start_sync(client);
}

static void ignore(struct waiter *waiter, int result)
{
    (void)waiter, (void)result;
}

/*
 * A process that died may have answered writes that are not flushed yet. They are flushed now, so
 * that a write-back guest's flush never has to wait for the disk later. A loss from before a detach
 * is still reported.
 */
void syncer_attach(struct client *client)
{
    const struct store_info *info = client->engine->info;
    struct syncer *syncer = &client->syncer;
    if (!client->was_attached)
        syncer->at_risk = !info->was_stopped_cleanly && !info->was_formatted;
    syncer->unsynced = RULE(attach_syncs_backing);
    syncer->first.wake = ignore;
    if (syncer->unsynced)
        syncer_sync(client, &syncer->first);
}

static void report(struct op *op)
{
    if (op->result == 0)
        op->result = op->client->syncer.unreported;
    if (op->result == 0 && op->losses != op->client->syncer.losses)
        op->result = -EIO;
    op->client->syncer.unreported = 0;
    op->then(op);
}

static void committed(struct op *op)
{
    struct syncer *syncer = &op->client->syncer;
    if (syncer->unsynced && RULE(flush_syncs_backing))
        syncer_sync(op->client, op_waiter(op, report));
    else if (syncer->covers_unsynced)
        list_append(&syncer->running, &op_waiter(op, report)->link);
    else
        report(op);
}

void flush_begin(struct op *op, op_step *then)
{
    struct client *client = op->client;
    op->then = then;
    op->losses = client->syncer.losses;
    if (client->last_sequence > client->engine->info->committed && RULE(flush_commits))
        store_await_commit(client->engine->store, client->last_sequence, op_waiter(op, committed));
    else
        committed(op);
}
