/*
 * Reads and replaces the superblocks, which are the root from which recovery finds all else. On
 * each device the older copy is written and synced before the other is touched, so one copy is
 * whole at every moment. root_begin starts an update, and root_advance takes it through its steps.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "store/private.h"

/* Write a copy, sync, write the other, sync. */
#define ROOT_STEPS 4

_Static_assert(SUPERBLOCK_COPIES == 2 && ROOT_STEPS == 2 * SUPERBLOCK_COPIES,
               "one bit tells the copies apart, and each takes two steps");

int root_read(struct device *device, struct superblock *super, unsigned *stale_copy)
{
    uint8_t *page = must_alloc_pages(PAGE_BYTES);
    int outcome = -EMEDIUMTYPE;
    *stale_copy = 0;
    for (unsigned copy = 0; copy < SUPERBLOCK_COPIES; copy++) {
        struct superblock found;
        int result = device_run(device, IO_READ, copy * SUPERBLOCK_STRIDE, PAGE_BYTES, page);
        if (result == 0)
            result = superblock_decode(page, &found);
        if (result == -EPROTONOSUPPORT) {
            *super = found;
            outcome = result;
            break;
        }
        if (result == 0 && (outcome != 0 || found.generation > super->generation)) {
            *super = found;
            *stale_copy = !copy;
            outcome = 0;
        } else if (outcome == -EMEDIUMTYPE) {
            outcome = result;
        }
    }
    free(page);
    return outcome;
}

int store_erase(struct device *device, struct error *error)
{
    struct superblock old = {0};
    unsigned stale_copy;
    if (root_read(device, &old, &stale_copy) != 0)
        old.generation = 0;
    uint8_t *page = must_alloc_pages(PAGE_BYTES);
    superblock_encode(&(struct superblock){.version = FORMAT_VERSION,
                                           .flags = SUPERBLOCK_BLANK,
                                           .generation = old.generation + 1},
                      page);
    int result = 0;
    for (unsigned i = 0; i < SUPERBLOCK_COPIES && result == 0; i++) {
        result =
            device_run(device, IO_WRITE, (stale_copy ^ i) * SUPERBLOCK_STRIDE, PAGE_BYTES, page);
        if (result == 0)
            result = device_run(device, IO_FLUSH, 0, 0, NULL);
    }
    free(page);
    if (result < 0)
        error_set(error, result, "cannot format cache device %s: %s", device->name,
                  strerror(-result));
    return result;
}

void root_begin(struct store *store, uint32_t members, uint64_t tail, uint64_t committed)
{
    struct root *root = &store->root;
    struct superblock *super = &root->super;
    super->version = FORMAT_VERSION;
    super->generation++;
    super->cache_id = store->info.cache_id;
    super->block_bytes = store->info.block_bytes;
    super->mirrors = store->log.mirrors;
    super->log.start = tail;
    super->log.end = committed;
    super->reach_bytes = log_reach_bytes(&store->log);
    super->rebound = store->log.rebound;
    if (!(super->flags & SUPERBLOCK_STOPPED))
        super->log.nonce = store->log.nonce;

    bool degraded = false;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++) {
        const struct member *member = &store->info.members[i];
        super->members[i] = (struct member_record){member->id, member->geometry.slots};
        degraded |= member->id != 0 && (!member->device || member->failed || member->is_abandoned);
    }
    /* A device that was left behind must not pass for the whole cache when it comes back alone. */
    if (store->rewrite.active && store->params.rescue && RULE(rescue_names_survivors) &&
        (degraded || store->rewrite.outlives_member || store->params.is_mirrored))
        members |= MEMBER_BIT(MEMBER_RESCUE);
    /* Its old superblock tells the next start to check the copies on it. */
    if (store->params.is_mirrored)
        members &= ~store_failed_members(store) | store->log.mirrors;
    root->waiting = members;
    root->writing = root->failed = 0;
    root->step = ROOT_STEPS;
}

static void write_copy(struct store *store, unsigned index, unsigned turn)
{
    struct root *root = &store->root;
    const struct member *member = &store->info.members[index];
    uint8_t *page = root->pages + (size_t)index * PAGE_BYTES;
    root->super.member_id = member->id;
    root->super.geometry = member->geometry;
    superblock_encode(&root->super, page);
    fanout_submit(&root->io, index,
                  (struct io){.type = IO_WRITE,
                              .offset = (member->stale_copy ^ turn) * SUPERBLOCK_STRIDE,
                              .length = PAGE_BYTES,
                              .data = page});
    store_count_written(store, MEMBER_BIT(index), PAGE_BYTES);
}

/* The mirrors go first, so that no other device ever points at a log that they do not know. */
static bool next_group(struct store *store)
{
    struct root *root = &store->root;
    uint32_t mirrors = root->waiting & store->log.mirrors;
    if (root->failed & store->log.mirrors)
        return false;
    root->writing = mirrors ? mirrors : root->waiting;
    /* Only its own superblock says where a resized device has its journal area. */
    for (unsigned i = 0; i < CACHE_DEVICES_MAX && RULE(resized_root_goes_first); i++)
        if ((mirrors & MEMBER_BIT(i)) && store->info.members[i].is_resizing)
            root->writing = MEMBER_BIT(i);
    root->waiting &= ~root->writing;
    root->step = 0;
    return root->writing != 0;
}

/* True when it is over; root.failed then names those that did not take it. */
bool root_advance(struct store *store)
{
    struct root *root = &store->root;
    while (root->io.pending == 0) {
        uint32_t failed = fanout_take_failed(&root->io);
        for (unsigned i = 0; i < MEMBERS; i++)
            if ((failed & MEMBER_BIT(i)) && root->step > 2)
                store->info.members[i].stale_copy ^= 1;
        if (root->step % 2 == 0)
            store_note_failed_sync(store, failed);
        root->failed |= failed;
        root->writing &= ~failed;
        if (root->step == ROOT_STEPS && !next_group(store))
            return true;
        if (root->step % 2 == 1)
            fanout_sync(&root->io, RULE(root_is_synced) ? root->writing : 0);
        for (unsigned i = 0; i < MEMBERS && root->step % 2 == 0; i++)
            if (root->writing & MEMBER_BIT(i))
                write_copy(store, i, root->step / 2);
        root->step++;
    }
    return false;
}
