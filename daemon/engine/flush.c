/*
 * A guest's flush, and the flushes of the backing disk. A failed one may have dropped earlier
 * writes although the next succeeds. qemu retries a flush that failed, so none of the guest's
 * succeeds while such a range is neither written again nor given up.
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
    range_set_move(&syncer->covered, &syncer->exposed);
    syncer->io.flags = 0;
    device_submit(client->backing, &syncer->io);
}

void syncer_note_loss(struct client *client, int error)
{
    client->syncer.unreported = error;
    client->syncer.losses++;
}

void syncer_note_disk_io(struct client *client, const struct io *io)
{
    if (io->type == IO_WRITE || io->type == IO_ZERO)
        range_set_add(&client->syncer.exposed, io->offset, io->offset + io->length);
}

/* A change that began before the loss may be a part of it. */
void syncer_note_answer(const struct op *op)
{
    const struct request *request = op->request;
    struct syncer *syncer = &op->client->syncer;
    bool changes = request->type == REQUEST_WRITE || request->type == REQUEST_ZERO ||
                   request->type == REQUEST_TRIM;
    if (!syncer->lost.count || !changes || op->result < 0 || op->losses != syncer->losses)
        return;
    range_set_remove(&syncer->lost, request->offset, request->offset + request->length);
    if (!syncer->lost.count)
        log_info("client %s: all that its disk had lost is written again", op->client->record.name);
}

static void lose_exposed(struct client *client)
{
    struct syncer *syncer = &client->syncer;
    if (syncer->exposed.count == 0)
        return;
    log_error("client %s: its backing disk may have lost answered writes between bytes %llu and "
              "%llu; flushes fail until they are written again, or until 'nbdcachectl release "
              "--force %s'",
              client->record.name, (unsigned long long)syncer->exposed.spans[0].start,
              (unsigned long long)syncer->exposed.spans[syncer->exposed.count - 1].end - 1,
              client->record.name);
    range_set_move(&syncer->lost, &syncer->exposed);
    syncer->losses++;
}

void client_recall_loss(struct client *client)
{
    if (client->was_attached || client->syncer.lost.count || client->record.size_bytes == 0)
        return;
    range_set_add(&client->syncer.exposed, 0, client->record.size_bytes);
    lose_exposed(client);
}

void client_accept_loss(struct client *client)
{
    if (client->syncer.lost.count)
        log_warning("client %s: the loss of writes is accepted; check the guest's file system",
                    client->record.name);
    range_set_clear(&client->syncer.lost);
}

/* What a device still keeps after the last flush of a detach goes with that device. */
static void assess_loss(struct client *client, int result)
{
    struct syncer *syncer = &client->syncer;
    bool is_kept = syncer->io.flags & IO_NOTHING_LOST;
    range_set_move(&syncer->exposed, &syncer->covered);
    if (syncer->inherits_writes && is_kept)
        syncer_note_loss(client, result);
    else if (syncer->inherits_writes && client->record.size_bytes)
        range_set_add(&syncer->exposed, 0, client->record.size_bytes);
    if (!is_kept || (client->leaving.done && client->detach_has_synced))
        lose_exposed(client);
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
        sweep_begin(client, SWEEP_CLEAN);
    }
    assess_loss(client, result);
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
    syncer->covered.count = 0;
    syncer->inherits_writes = false;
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

void syncer_free(struct client *client)
{
    range_set_clear(&client->syncer.exposed);
    range_set_clear(&client->syncer.covered);
    range_set_clear(&client->syncer.lost);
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
        syncer->inherits_writes = syncer->at_risk =
            !info->was_stopped_cleanly && !info->was_formatted;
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
    if (op->result == 0 && op->flushes_over_loss && RULE(loss_stays_visible))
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
    /* FUA vouches only for its own request, which may be the one that mends the loss. */
    op->flushes_over_loss = op->request->type == REQUEST_FLUSH && client->syncer.lost.count;
    if (client->last_sequence > client->engine->info->committed && RULE(flush_commits))
        store_await_commit(client->engine->store, client->last_sequence, op_waiter(op, committed));
    else
        committed(op);
}
