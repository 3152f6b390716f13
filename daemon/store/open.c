/*
 * Puts the cache together from its devices, and changes its members later. The superblock with the
 * highest generation says which devices belong. A device that holds other data is formatted only if
 * the caller allows it.
 */
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "common/log.h"
#include "common/random.h"
#include "store/private.h"

/* Slots are numbered across all devices in 32 bits, with one value for none. */
#define POOL_SLOTS_MAX (UINT32_MAX - 1)
/* Each crash in an update of the superblocks can put a device a little further ahead of another. */
#define GENERATION_LEAP (UINT64_C(1) << 20)

struct candidate {
    struct device *device;
    struct superblock super;
    unsigned stale_copy;
    bool holds_cache, placed, is_left_out;
};

static int examine(const struct cache_device *given, struct candidate *candidate,
                   struct error *error)
{
    struct device *device = given->device;
    *candidate = (struct candidate){.device = device};
    int result = root_read(device, &candidate->super, &candidate->stale_copy);
    if (result == 0) {
        candidate->holds_cache = !(candidate->super.flags & SUPERBLOCK_BLANK);
        return 0;
    }
    if (result == -EPROTONOSUPPORT)
        return error_set(error, result,
                         "cache device %s has a newer format (version %" PRIu32
                         ") than this release reads; use the release that wrote it",
                         device->name, candidate->super.version);
    candidate->super.generation = 0;
    if (given->may_format && (result == -EMEDIUMTYPE || result == -EUCLEAN))
        return 0;
    if (result == -EMEDIUMTYPE)
        return error_set(error, result, "%s is not an nbdcache device", device->name);
    if (result == -EUCLEAN)
        return error_set(error, -EMEDIUMTYPE, "both superblocks of cache device %s are damaged",
                         device->name);
    return error_set(error, result, "cannot read cache device %s: %s", device->name,
                     strerror(-result));
}

static int find_newest(struct candidate *candidates, unsigned count, struct candidate **newest,
                       struct error *error)
{
    *newest = NULL;
    for (struct candidate *candidate = candidates; candidate < candidates + count; candidate++) {
        if (!candidate->holds_cache)
            continue;
        if (*newest && candidate->super.cache_id != (*newest)->super.cache_id)
            return error_set(error, -EINVAL,
                             "%s and %s belong to different caches; list the devices of one only",
                             (*newest)->device->name, candidate->device->name);
        if (!*newest || candidate->super.generation > (*newest)->super.generation)
            *newest = candidate;
    }
    return 0;
}

static int place_known(struct store *store, struct candidate *candidate, struct error *error)
{
    const struct superblock *super = &candidate->super;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX && candidate->holds_cache; i++) {
        struct member *member = &store->info.members[i];
        if (member->id == 0 || member->id != super->member_id)
            continue;
        if (member->device)
            return error_set(error, -EINVAL, "%s is a copy of cache device %s; list only one",
                             candidate->device->name, member->device->name);
        uint64_t formatted = geometry_device_bytes(&super->geometry, store->info.block_bytes);
        if (candidate->device->size_bytes < formatted || super->geometry.slots == 0)
            return error_set(error, -EINVAL,
                             "cache device %s has %" PRIu64 " bytes but was formatted with %" PRIu64
                             "; give it its size back",
                             candidate->device->name, candidate->device->size_bytes, formatted);
        member->device = candidate->device;
        /* The list of members may differ, if a crash has cut a resize short. */
        member->geometry = super->geometry;
        member->stale_copy = candidate->stale_copy;
        /* Only the devices that hold the log get every superblock. The others get each log's first.
         */
        member->is_behind = store->root.super.mirrors & MEMBER_BIT(i)
                                ? super->generation != store->root.super.generation
                                : super->log.nonce != store->root.super.log.nonce;
        candidate->placed = true;
    }
    return 0;
}

static int refuse_as_too_many(const struct device *device, struct error *error)
{
    return error_set(error, -EINVAL,
                     "with %s the cache would pass 16 devices or 2^32 blocks; use fewer "
                     "devices or a larger block size",
                     device->name);
}

static bool lacks_member(const struct store *store)
{
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        if (store->info.members[i].id && !store->info.members[i].device)
            return true;
    return false;
}

static int place_new(struct store *store, struct candidate *candidate, uint64_t pool_bytes,
                     struct error *error)
{
    struct device *device = candidate->device;
    struct member *member = NULL;
    uint64_t slots = 0;
    for (unsigned i = CACHE_DEVICES_MAX; i-- > 0;) {
        slots += store->info.members[i].geometry.slots;
        if (store->info.members[i].id == 0)
            member = &store->info.members[i];
    }
    struct geometry geometry = geometry_for(device->size_bytes, pool_bytes, store->info.block_bytes,
                                            store->params.journal_bytes);
    if (geometry.slots == 0)
        return error_set(error, -EINVAL, "cache device %s is too small; give it 4M or more",
                         device->name);
    bool has_room = member && slots + geometry.slots <= POOL_SLOTS_MAX;
    if (!has_room && !lacks_member(store))
        return refuse_as_too_many(device, error);
    /* Marked as ours first, so that a crash while formatting leaves nothing that looks foreign. */
    int result = candidate->holds_cache ? 0 : store_erase(device, error);
    if (result < 0)
        return result;
    store->root.super.generation =
        max_u64(store->root.super.generation, candidate->super.generation + 1);
    if (has_room)
        *member = (struct member){
            .device = device, .id = random_next(&store->random) | 1, .geometry = geometry};
    else
        store->info.newcomers[store->info.newcomer_count++] = (struct newcomer){.device = device};
    return 0;
}

/* Its superblock is the newest if the journal moved there, or if it witnessed a device's loss. */
static void place_rescue(struct store *store)
{
    struct member *rescue = &store->info.members[MEMBER_RESCUE];
    struct superblock super;
    rescue->device = store->params.rescue;
    if (!rescue->device || root_read(rescue->device, &super, &rescue->stale_copy) != 0 ||
        (super.flags & SUPERBLOCK_BLANK))
        return;
    if (super.cache_id == store->info.cache_id) {
        rescue->geometry = super.geometry;
        if (super.generation >= store->root.super.generation)
            store->root.super = super;
    }
    /* Whatever is written here next must win over both of the copies that it holds. */
    store->root.super.generation = max_u64(store->root.super.generation, super.generation);
}

static void adopt_root(struct store *store, const struct candidate *newest)
{
    struct store_info *info = &store->info;
    const struct superblock *super = &store->root.super;
    if (newest)
        store->root.super = newest->super;
    info->was_formatted = !newest;
    info->cache_id = newest ? super->cache_id : random_next(&store->random);
    place_rescue(store);
    info->block_bytes = newest ? super->block_bytes : store->params.block_bytes;
    info->was_stopped_cleanly = super->flags & SUPERBLOCK_STOPPED;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++) {
        info->members[i].id = super->members[i].id;
        info->members[i].geometry.slots = super->members[i].id ? super->members[i].slots : 0;
    }
}

static int check_slot_count(const struct store *store, struct error *error)
{
    uint64_t slots = 0;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        slots += store->info.members[i].geometry.slots;
    if (slots > POOL_SLOTS_MAX)
        return error_set(error, -EUCLEAN, "the cache's list of devices is damaged");
    return 0;
}

/* A mirror goes on without a device that it cannot use. */
static int leave_out(const struct store *store, struct candidate *candidate, int result,
                     const struct error *error)
{
    if (result == 0 || result == -EPROTONOSUPPORT || !store->params.is_mirrored)
        return result;
    log_error("%s; going on without it", error->text);
    candidate->is_left_out = true;
    return 0;
}

static bool is_cut_short(const struct store *store, const struct candidate *candidate)
{
    return candidate->device->size_bytes <
           geometry_device_bytes(&candidate->super.geometry, store->info.block_bytes);
}

static int assemble(struct store *store, struct error *error)
{
    const struct store_params *params = &store->params;
    struct candidate candidates[CACHE_DEVICES_MAX] = {0}, *newest = NULL;
    uint64_t pool_bytes = 0;
    int result = 0, unusable = 0;
    for (unsigned i = 0; i < params->device_count && result == 0; i++) {
        result = examine(&params->devices[i], &candidates[i], error);
        unusable = result ?: unusable;
        result = leave_out(store, &candidates[i], result, error);
        pool_bytes += params->devices[i].device->size_bytes;
    }
    if (result == 0)
        result = find_newest(candidates, params->device_count, &newest, error);
    /* The device that was left out may be the only one that holds the cache. */
    if (result == 0 && !newest && unusable)
        result = unusable;
    if (result == 0 && !newest && params->must_exist)
        result = error_set(error, -ENOMEDIUM, "no usable device holds the cache");
    if (result == 0)
        adopt_root(store, newest);
    for (unsigned i = 0; i < params->device_count && result == 0; i++) {
        result = place_known(store, &candidates[i], error);
        if (result < 0 && is_cut_short(store, &candidates[i]))
            result = leave_out(store, &candidates[i], result, error);
    }
    if (result == 0)
        result = check_slot_count(store, error);
    for (unsigned i = 0; i < params->device_count && result == 0 && !params->inspect; i++) {
        if (!candidates[i].placed && !candidates[i].is_left_out)
            result = place_new(store, &candidates[i], pool_bytes, error);
        if (newest)
            result = leave_out(store, &candidates[i], result, error);
    }
    return result;
}

int store_open(const struct store_params *params, const struct store_hooks *hooks,
               struct store **opened, struct error *error)
{
    struct store *store = store_create(params, hooks);
    int result = assemble(store, error);
    if (result < 0) {
        store_free(store);
        return result;
    }
    /* A process that died may have left writes that we can read but a power loss would undo. */
    if (!params->inspect && !store->info.was_formatted && RULE(recovery_syncs_first)) {
        uint32_t members = store_present_members(store) | store->root.super.mirrors;
        uint32_t failed = store_sync_now(store, members);
        if (failed)
            log_warning("a cache device failed to sync; unflushed writes may read as errors");
        for (unsigned i = 0; i < CACHE_DEVICES_MAX && params->is_mirrored; i++)
            store->info.members[i].failed = failed & MEMBER_BIT(i);
    }
    *opened = store;
    return 0;
}

int store_start(struct store *store, uint32_t needed, struct error *error)
{
    store->info.journal_copies =
        (unsigned)__builtin_popcount(store->root.super.mirrors & store_present_members(store));
    if (store->params.inspect)
        return 0;
    if (store->info.newcomer_count)
        return error_set(error, -ENOSPC,
                         "cache device %s cannot take the place of a missing one; it needs room "
                         "for that one's dirty blocks, and the cache may not pass 2^32 blocks",
                         store->info.newcomers[0].device->name);
    /* A crash may have left a missing device ahead of those that are here. It must never win. */
    store->root.super.generation += lacks_member(store) ? GENERATION_LEAP : 1;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++) {
        struct member *member = &store->info.members[i];
        if (member->id == 0 || member->device)
            continue;
        if (needed & MEMBER_BIT(i)) {
            log_error("a cache device with dirty data is missing; its blocks give errors until it "
                      "is listed again or they are overwritten");
        } else {
            log_warning("a cache device is gone; no dirty data was only on it, so nothing is lost");
            *member = (struct member){0};
            store->rewrite.outlives_member = true;
        }
    }
    return rewrite_now(store, error);
}

struct geometry store_geometry_for(const struct store *store, const struct device *device)
{
    const struct member *members = store->info.members;
    uint64_t pool_bytes = device->size_bytes;
    for (unsigned i = 0; i < CACHE_DEVICES_MAX; i++)
        pool_bytes += members[i].device ? members[i].device->size_bytes : 0;
    return geometry_for(device->size_bytes, pool_bytes, store->info.block_bytes,
                        store->params.journal_bytes);
}

void store_add_member(struct store *store, unsigned index, const struct newcomer *newcomer)
{
    struct member *member = &store->info.members[index];
    struct superblock *super = &store->root.super;
    INVARIANT(!member->device);
    store->rewrite.outlives_member |= member->id != 0;
    *member = (struct member){.device = newcomer->device,
                              .id = random_next(&store->random) | 1,
                              .geometry = store_geometry_for(store, newcomer->device)};
    /* If the one before it held the log, that says nothing about the room in this one's journal
     * area. */
    super->mirrors &= ~MEMBER_BIT(index);
    store->commit.unreliable &= ~MEMBER_BIT(index);
    super->generation = max_u64(super->generation, newcomer->generation);
    rewrite_request(store, 0);
}

void store_abandon_member(struct store *store, unsigned index)
{
    store->info.members[index].is_abandoned = true;
    rewrite_request(store, 0);
}

/* Its device stays until the new log stands, since the old one may be on it. */
void store_remove_member(struct store *store, unsigned index)
{
    store->info.members[index].id = 0;
    store->info.members[index].geometry.slots = 0;
    store->rewrite.outlives_member = true;
    rewrite_request(store, 0);
}
