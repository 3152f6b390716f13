/*
 * A clean stop: a fresh log, and then superblocks that say so. The next start replaces them before
 * it serves, so they never speak of a cache that has changed since.
 */
#include "store/private.h"

int store_close(struct store *store, struct error *error)
{
    struct loop *loop = store->params.loop;
    struct superblock *super = &store->root.super;
    if (store->params.inspect)
        return 0;
    int result = rewrite_now(store, error);
    if (result < 0)
        return result;
    while (store->log.write.pending || store->commit.stage != COMMIT_IDLE ||
           task_is_pending(&store->pump))
        loop->turn(loop);
    store->resting = true;
    task_cancel(&store->commit.timer);
    task_cancel(&store->anchor.timer);

    super->flags = SUPERBLOCK_STOPPED;
    if (store->hooks.dirty_blocks(store->hooks.context) == 0)
        super->flags |= SUPERBLOCK_NO_DIRTY;
    root_begin(store, store->log.mirrors, super->log.start, super->log.end);
    while (!root_advance(store))
        loop->turn(loop);
    return 0;
}
