#include "engine/path/flush.h"

#include <errno.h>

#include "engine/durability/flusher.h"
#include "engine/durability/journal.h"
#include "store/rules.h"

static void report(struct op *op)
{
    int unreported = flusher_take_unreported(op->client);
    if (op->result == 0)
        op->result = unreported;
    if (op->result == 0 && op->losses != flusher_losses(op->client))
        op->result = -EIO;
    if (op->result == 0 && op->flushes_over_loss && RULE(loss_stays_visible))
        op->result = -EIO;
    op->then(op);
}

static void committed(struct op *op)
{
    if (!flusher_await_changes(op->client, op_waiter(op, report)))
        report(op);
}

void flush_begin(struct op *op, op_step *then)
{
    struct client *client = op->client;
    op->then = then;
    /* FUA vouches only for its own request, which may be the one that mends the loss. */
    op->flushes_over_loss = op->request->type == REQUEST_FLUSH && flusher_has_lost(client);
    if (journal_is_committed(client))
        store_note_promise(client->engine->store);
    if (!journal_is_committed(client) && RULE(flush_commits))
        store_await_commit(client->engine->store, journal_last_sequence(client),
                           op_waiter(op, committed));
    else
        committed(op);
}
