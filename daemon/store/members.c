/*
 * A member is a device of the cache. This file tells which members are present, marks those that
 * fail, and sends one request to each of several members. A completion only notes its result and
 * wakes the pump.
 */
#include "common/log.h"
#include "store/private.h"

uint32_t store_present_members(const struct store *store)
{
    uint32_t present = 0;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        if (store->info.members[i].device && store->info.members[i].id &&
            !store->info.members[i].is_abandoned)
            present |= MEMBER_BIT(i);
    return present;
}

void store_fail_members(struct store *store, uint32_t members, const char *what)
{
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++) {
        struct member *member = &store->info.members[i];
        if (!(members & MEMBER_BIT(i)) || member->failed)
            continue;
        log_error("cache device %s cannot %s and takes no new data; replace it",
                  member->device->name, what);
        member->failed = true;
        store->hooks.health_changed(store->hooks.context);
    }
}

uint32_t store_failed_members(const struct store *store)
{
    uint32_t failed = 0;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        if (store->info.members[i].failed)
            failed |= MEMBER_BIT(i);
    return failed;
}

void store_note_put(struct store *store, const struct entry *entry)
{
    struct commit *commit = &store->commit;
    unsigned other = entry->has_copy ? entry->copy_member : entry->member;
    commit->unsynced |= MEMBER_BIT(entry->member);
    if (RULE(commit_syncs_copies))
        commit->unsynced |= MEMBER_BIT(other);
    commit->unsynced_partners[entry->member] |= MEMBER_BIT(other);
    commit->unsynced_partners[other] |= MEMBER_BIT(entry->member);
}

void store_note_failed_sync(struct store *store, uint32_t members)
{
    struct commit *commit = &store->commit;
    uint32_t partners = 0;
    if (!members)
        return;
    commit->unreliable |= members;
    for (unsigned i = 0; i < MEMBERS; i++)
        if (members & MEMBER_BIT(i))
            partners |= commit->unsynced_partners[i] | commit->syncing_partners[i];
    if (partners & commit->unreliable)
        store->hooks.data_lost(store->hooks.context);
    /* Nobody knows which copies it still has, so a mirror cannot count on it any more. */
    if (store->params.is_mirrored)
        store_fail_members(store, members, "sync");
}

void store_count_written(struct store *store, uint32_t members, uint64_t bytes)
{
    for (; members; members &= members - 1) {
        store->info.members[__builtin_ctz(members)].note.written_bytes += bytes;
        store->info.metadata_write_bytes += bytes;
    }
}

static void fanout_done(struct io *io)
{
    struct fanout *fanout = io->owner;
    ptrdiff_t index = io - fanout->ios;
    if (io->result < 0) {
        fanout->failed |= MEMBER_BIT(index);
        fanout->store->info.members[index].errors++;
    }
    if (--fanout->pending == 0)
        store_wake(fanout->store);
}

void fanout_submit(struct fanout *fanout, unsigned member, struct io io)
{
    io.done = fanout_done;
    io.owner = fanout;
    fanout->ios[member] = io;
    fanout->pending++;
    device_submit(fanout->store->info.members[member].device, &fanout->ios[member]);
}

void fanout_sync(struct fanout *fanout, uint32_t members)
{
    for (unsigned i = 0; i < MEMBERS; i++)
        if ((members & MEMBER_BIT(i)) && fanout->store->info.members[i].device)
            fanout_submit(fanout, i, (struct io){.type = IO_FLUSH});
}

uint32_t fanout_take_failed(struct fanout *fanout)
{
    uint32_t failed = fanout->failed;
    fanout->failed = 0;
    return failed;
}

uint32_t store_sync_now(struct store *store, uint32_t members)
{
    uint32_t failed = 0;
    for (unsigned i = 0; i < MEMBERS; i++) {
        struct device *device = store->info.members[i].device;
        if ((members & MEMBER_BIT(i)) && device && device_run(device, IO_FLUSH, 0, 0, NULL) < 0)
            failed |= MEMBER_BIT(i);
    }
    return failed;
}
