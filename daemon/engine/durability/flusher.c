#include "engine/durability/flusher.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "engine/base/range_set.h"
#include "engine/core/wakeups.h"
#include "store/rules.h"

struct flusher {
    struct io io;
    struct list running, next;
    struct waiter first;
    bool in_flight;
    bool unsynced, covers_unsynced; /* a guest's flush has to reach the disk */
    bool at_risk, covers_at_risk;   /* and nobody was told of a loss since those writes */
    uint64_t failures;
    int last_error;
    /* Guests' changes that only the disk has: since the last flush began, under it, and lost. */
    struct range_set exposed, covered, lost;
    bool inherits_writes; /* a process that died may have left some, nobody knows where */
    uint64_t losses;
    int unreported; /* the error for the guest's next flush */
};

static void start_sync(struct client *client)
{
    struct flusher *flusher = client->flusher;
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
    client->flusher->unreported = error;
    client->flusher->losses++;
}

void flusher_note_disk_io(struct client *client, const struct io *io)
{
    if (io->type == IO_WRITE || io->type == IO_ZERO)
        range_set_add(&client->flusher->exposed, io->offset, io->offset + io->length);
}

void flusher_note_change(struct client *client)
{
    client->flusher->unsynced = client->flusher->at_risk = true;
}

/* A change that began before the loss may be a part of it. */
void flusher_note_rewrite(struct client *client, struct byte_range range, uint64_t losses_before)
{
    struct flusher *flusher = client->flusher;
    if (!flusher->lost.count || losses_before != flusher->losses)
        return;
    range_set_remove(&flusher->lost, range.offset, range.offset + range.length);
    if (!flusher->lost.count)
        log_info("client %s: all that its disk had lost is written again", client->record.name);
}

static void lose_exposed(struct client *client)
{
    struct flusher *flusher = client->flusher;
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
    if (client->was_attached || client->flusher->lost.count || client->record.size_bytes == 0)
        return;
    range_set_add(&client->flusher->exposed, 0, client->record.size_bytes);
    lose_exposed(client);
}

void client_accept_loss(struct client *client)
{
    if (client->flusher->lost.count)
        log_warning("client %s: the loss of writes is accepted; check the guest's file system",
                    client->record.name);
    range_set_clear(&client->flusher->lost);
}

/* What a device still keeps after the last flush of a detach goes with that device. */
static void assess_loss(struct client *client, int result)
{
    struct flusher *flusher = client->flusher;
    bool is_kept = flusher->io.flags & IO_NOTHING_LOST;
    range_set_move(&flusher->exposed, &flusher->covered);
    if (flusher->inherits_writes && is_kept)
        flusher_note_loss(client, result);
    else if (flusher->inherits_writes && client->record.size_bytes)
        range_set_add(&flusher->exposed, 0, client->record.size_bytes);
    if (!is_kept || client->state == CLIENT_DETACH_SYNCING)
        lose_exposed(client);
}

static void note_failure(struct client *client, int result)
{
    struct flusher *flusher = client->flusher;
    client->counters.backing_errors++;
    if (log_limit_allows(&client->log_limit, loop_now(client->engine->loop)))
        log_error("client %s: cannot flush its backing disk: %s", client->record.name,
                  strerror(-result));
    flusher->failures++;
    flusher->last_error = result;
    flusher->unsynced |= flusher->covers_unsynced;
    if (flusher->covers_at_risk || flusher->at_risk) {
        flusher->at_risk = false;
        client->engine->wakeups->clean_blocks_stale(client);
    }
    assess_loss(client, result);
}

static void synced(struct io *io)
{
    struct client *client = io->owner;
    struct flusher *flusher = client->flusher;
    int result = io->result;
    if (client->engine->closing)
        return;
    if (result < 0)
        note_failure(client, result);
    flusher->covered.count = 0;
    flusher->inherits_writes = false;
    if (result < 0 || client->cleaning.failed_batches == 0)
        client->backing_error = result;
    struct list finished;
    list_init(&finished);
    list_splice(&finished, &flusher->running);
    flusher->in_flight = flusher->covers_unsynced = false;
    start_sync(client);
    waiters_wake(&finished, UINT64_MAX, result);
}

struct flusher *flusher_new(struct client *client)
{
    struct flusher *flusher = must_calloc(1, sizeof(*flusher));
    flusher->io = (struct io){.type = IO_FLUSH, .done = synced, .owner = client};
    list_init(&flusher->running);
    list_init(&flusher->next);
    return flusher;
}

void flusher_free(struct flusher *flusher)
{
    range_set_clear(&flusher->exposed);
    range_set_clear(&flusher->covered);
    range_set_clear(&flusher->lost);
    free(flusher);
}

void flusher_flush(struct client *client, struct waiter *waiter)
{
    list_append(&client->flusher->next, &waiter->link);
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
    struct flusher *flusher = client->flusher;
    if (!client->was_attached)
        flusher->inherits_writes = flusher->at_risk =
            !info->was_stopped_cleanly && !info->was_formatted;
    flusher->unsynced = RULE(attach_syncs_backing);
    flusher->first.wake = ignore;
    if (flusher->unsynced)
        flusher_flush(client, &flusher->first);
}

bool flusher_await_changes(struct client *client, struct waiter *waiter)
{
    struct flusher *flusher = client->flusher;
    if (flusher->unsynced && RULE(flush_syncs_backing))
        flusher_flush(client, waiter);
    else if (flusher->covers_unsynced)
        list_append(&flusher->running, &waiter->link);
    else
        return false;
    return true;
}

int flusher_unreported(const struct client *client)
{
    return client->flusher->unreported;
}

int flusher_take_unreported(struct client *client)
{
    int error = client->flusher->unreported;
    client->flusher->unreported = 0;
    return error;
}

uint64_t flusher_failures(const struct client *client)
{
    return client->flusher->failures;
}

int flusher_last_error(const struct client *client)
{
    return client->flusher->last_error;
}

uint64_t flusher_losses(const struct client *client)
{
    return client->flusher->losses;
}

bool flusher_is_idle(const struct client *client)
{
    return !client->flusher->unsynced && !client->flusher->covers_unsynced;
}

bool flusher_has_lost(const struct client *client)
{
    return client->flusher->lost.count > 0;
}

uint64_t flusher_lost_bytes(const struct client *client)
{
    return range_set_bytes(&client->flusher->lost);
}
