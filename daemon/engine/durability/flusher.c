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
    struct flusher *flusher = &client->flusher;
    if (flusher->in_flight || list_is_empty(&flusher->next))
        return;
    list_splice(&flusher->running, &flusher->next);
    flusher->in_flight = true;
    flusher->covers_unsynced = flusher->unsynced;
    flusher->covers_at_risk = flusher->at_risk;
    flusher->unsynced = flusher->at_risk = false;
    range_set_move(&flusher->covered, &flusher->exposed);
    flusher->io.flags = 0;
    device_submit(client->backing, &flusher->io);
}

void flusher_note_loss(struct client *client, int error)
{
    client->flusher.unreported = error;
    client->flusher.losses++;
}

void flusher_note_disk_io(struct client *client, const struct io *io)
{
    if (io->type == IO_WRITE || io->type == IO_ZERO)
        range_set_add(&client->flusher.exposed, io->offset, io->offset + io->length);
}

/* A change that began before the loss may be a part of it. */
void flusher_note_answer(const struct op *op)
{
    const struct request *request = op->request;
    struct flusher *flusher = &op->client->flusher;
    if (!flusher->lost.count || !request_changes_data(request) || op->result < 0 ||
        op->losses != flusher->losses)
        return;
    range_set_remove(&flusher->lost, request->offset, request->offset + request->length);
    if (!flusher->lost.count)
        log_info("client %s: all that its disk had lost is written again", op->client->record.name);
}

static void lose_exposed(struct client *client)
{
    struct flusher *flusher = &client->flusher;
    if (flusher->exposed.count == 0)
        return;
    log_error("client %s: its backing disk may have lost answered writes between bytes %llu and "
              "%llu; flushes fail until they are written again, or until 'nbdcachectl release "
              "--force %s'",
              client->record.name, (unsigned long long)flusher->exposed.spans[0].start,
              (unsigned long long)flusher->exposed.spans[flusher->exposed.count - 1].end - 1,
              client->record.name);
    range_set_move(&flusher->lost, &flusher->exposed);
    flusher->losses++;
}

void client_recall_loss(struct client *client)
{
    if (client->was_attached || client->flusher.lost.count || client->record.size_bytes == 0)
        return;
    range_set_add(&client->flusher.exposed, 0, client->record.size_bytes);
    lose_exposed(client);
}

void client_accept_loss(struct client *client)
{
    if (client->flusher.lost.count)
        log_warning("client %s: the loss of writes is accepted; check the guest's file system",
                    client->record.name);
    range_set_clear(&client->flusher.lost);
}

/* What a device still keeps after the last flush of a detach goes with that device. */
static void assess_loss(struct client *client, int result)
{
    struct flusher *flusher = &client->flusher;
    bool is_kept = flusher->io.flags & IO_NOTHING_LOST;
    range_set_move(&flusher->exposed, &flusher->covered);
    if (flusher->inherits_writes && is_kept)
        flusher_note_loss(client, result);
    else if (flusher->inherits_writes && client->record.size_bytes)
        range_set_add(&flusher->exposed, 0, client->record.size_bytes);
    if (!is_kept || (client->leaving.done && client->detach_has_synced))
        lose_exposed(client);
}

static void note_failure(struct client *client, int result)
{
    struct flusher *flusher = &client->flusher;
    client->counters.backing_errors++;
    if (log_limit_allows(&client->log_limit, loop_now(client->engine->loop)))
        log_error("client %s: cannot flush its backing disk: %s", client->record.name,
                  strerror(-result));
    flusher->failures++;
    flusher->last_error = result;
    flusher->unsynced |= flusher->covers_unsynced;
    if (flusher->covers_at_risk || flusher->at_risk) {
        flusher->at_risk = false;
        purge_begin(client, PURGE_CLEAN);
    }
    assess_loss(client, result);
}

static void synced(struct io *io)
{
    struct client *client = io->owner;
    struct flusher *flusher = &client->flusher;
    int result = io->result;
    if (client->engine->closing)
        return;
    if (result < 0)
        note_failure(client, result);
    flusher->covered.count = 0;
    flusher->inherits_writes = false;
    if (result < 0 || client->cleaner.failed_batches == 0)
        client->backing_error = result;
    struct list finished;
    list_init(&finished);
    list_splice(&finished, &flusher->running);
    flusher->in_flight = flusher->covers_unsynced = false;
    start_sync(client);
    waiters_wake(&finished, UINT64_MAX, result);
}

void flusher_init(struct client *client)
{
    client->flusher = (struct flusher){.io = {.type = IO_FLUSH, .done = synced, .owner = client}};
    list_init(&client->flusher.running);
    list_init(&client->flusher.next);
}

void flusher_free(struct client *client)
{
    range_set_clear(&client->flusher.exposed);
    range_set_clear(&client->flusher.covered);
    range_set_clear(&client->flusher.lost);
}

void flusher_flush(struct client *client, struct waiter *waiter)
{
    list_append(&client->flusher.next, &waiter->link);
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
void flusher_attach(struct client *client)
{
    const struct store_info *info = client->engine->info;
    struct flusher *flusher = &client->flusher;
    if (!client->was_attached)
        flusher->inherits_writes = flusher->at_risk =
            !info->was_stopped_cleanly && !info->was_formatted;
    flusher->unsynced = RULE(attach_syncs_backing);
    flusher->first.wake = ignore;
    if (flusher->unsynced)
        flusher_flush(client, &flusher->first);
}

static void report(struct op *op)
{
    if (op->result == 0)
        op->result = op->client->flusher.unreported;
    if (op->result == 0 && op->losses != op->client->flusher.losses)
        op->result = -EIO;
    if (op->result == 0 && op->flushes_over_loss && RULE(loss_stays_visible))
        op->result = -EIO;
    op->client->flusher.unreported = 0;
    op->then(op);
}

static void committed(struct op *op)
{
    struct flusher *flusher = &op->client->flusher;
    if (flusher->unsynced && RULE(flush_syncs_backing))
        flusher_flush(op->client, op_waiter(op, report));
    else if (flusher->covers_unsynced)
        list_append(&flusher->running, &op_waiter(op, report)->link);
    else
        report(op);
}

void flush_begin(struct op *op, op_step *then)
{
    struct client *client = op->client;
    op->then = then;
    /* FUA vouches only for its own request, which may be the one that mends the loss. */
    op->flushes_over_loss = op->request->type == REQUEST_FLUSH && client->flusher.lost.count;
    if (client->last_sequence > client->engine->info->committed && RULE(flush_commits))
        store_await_commit(client->engine->store, client->last_sequence, op_waiter(op, committed));
    else
        committed(op);
}
