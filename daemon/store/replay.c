/* Recovery: finds where the log ends and how much of it is committed, then hands over its records.
 */
#include <errno.h>

#include "common/log.h"
#include "store/reader.h"

/* More than lies between two commit markers. */
#define LOOK_AHEAD_BYTES (8 * MIB)

struct survey {
    const struct member *member;
    uint64_t end, committed;
    bool damaged;
};

static void note_progress(struct reader *reader, uint32_t length)
{
    const struct store_params *params = &reader->store->params;
    reader->done_bytes += length;
    if (params->recovering && reader->done_bytes % MIB < length)
        params->recovering(params->recovering_context, reader->done_bytes, reader->total_bytes);
}

/* A crash cuts off only what was not committed. A marker that vouches for more means rot. */
static bool later_commit_covers(struct reader *reader, uint64_t end, uint64_t limit)
{
    for (uint64_t position = end; position < limit;) {
        uint32_t length = reader_read(reader, position);
        if (length && reader->record.type == RECORD_COMMIT && reader->record.committed > end)
            return true;
        if (reader->read_failed)
            position = round_up(position + 1, PAGE_BYTES);
        else
            position += length ? length : RECORD_UNIT;
    }
    return false;
}

static struct survey survey_mirror(struct reader *reader, const struct member *member)
{
    const struct log_range *log = &reader->store->root.super.log;
    struct survey survey = {.member = member, .end = log->start, .committed = log->end};
    uint64_t limit = log->start + member->geometry.ring_bytes;
    reader_aim(reader, member, log->nonce);
    for (uint32_t length; survey.end < limit && (length = reader_read(reader, survey.end));) {
        if (reader->record.type == RECORD_COMMIT)
            survey.committed = max_u64(survey.committed, reader->record.committed);
        survey.end += length;
        note_progress(reader, length);
    }
    survey.damaged = survey.end < log->end;
    if (!survey.damaged && !reader->store->info.was_stopped_cleanly)
        survey.damaged =
            reader->read_failed ||
            later_commit_covers(reader, survey.end, min_u64(limit, survey.end + LOOK_AHEAD_BYTES));
    return survey;
}

static struct survey best_mirror(struct reader *reader)
{
    struct store *store = reader->store;
    struct survey best = {0};
    for (unsigned i = 0; i < MEMBERS; i++) {
        const struct member *member = &store->info.members[i];
        if (!(store->root.super.mirrors & MEMBER_BIT(i)) || !member->device ||
            member->geometry.ring_bytes == 0)
            continue;
        struct survey survey = survey_mirror(reader, member);
        if (!best.member || best.damaged > survey.damaged ||
            (best.damaged == survey.damaged && survey.end > best.end))
            best = survey;
        store->log.end = max_u64(store->log.end, survey.end);
    }
    return best;
}

static bool hand_over(struct store *store, const struct record *record, bool committed)
{
    const struct entry *entry = &record->entry;
    if (record->type == RECORD_PAD || record->type == RECORD_COMMIT)
        return true;
    if (entry->client >= CLIENTS_MAX || entry->block >= DISK_BYTES_MAX / store->info.block_bytes)
        return false;
    if ((record->type == RECORD_PUT || record->type == RECORD_KEEP) &&
        (entry->member >= CACHE_DEVICES_MAX || entry->sectors == 0 ||
         entry->slot >= store->info.members[entry->member].geometry.slots))
        return false;
    if (!store->hooks.replay(store->hooks.context, record, committed))
        return false;
    if (record->type == RECORD_CLIENT || record->type == RECORD_FORGET)
        store_note_client(store, record);
    return true;
}

static bool replay_range(struct reader *reader, const struct member *member,
                         const struct log_range *range, uint64_t committed, bool is_warm)
{
    reader_aim(reader, member, range->nonce);
    for (uint64_t position = range->start; position < range->end;) {
        uint32_t length = reader_read(reader, position);
        enum record_type type = reader->record.type;
        if (!length || (type != RECORD_PAD && (type == RECORD_KEEP) != is_warm) ||
            !hand_over(reader->store, &reader->record, position < committed))
            return false;
        position += length;
        note_progress(reader, length);
    }
    return true;
}

static int replay_all(struct reader *reader, struct error *error)
{
    struct store *store = reader->store;
    const struct superblock *super = &store->root.super;
    store->log.end = super->log.end;
    struct survey survey = best_mirror(reader);
    bool expendable = super->flags & SUPERBLOCK_NO_DIRTY;
    struct log_range found = {super->log.nonce, super->log.start, survey.end};
    reader->total_bytes =
        reader->done_bytes + found.end - found.start + super->warm.end - super->warm.start;
    bool whole = survey.member && !survey.damaged;
    if (whole || (survey.member && store->params.salvage))
        whole &= replay_range(reader, survey.member, &found, survey.committed, false);

    if (whole && !replay_range(reader, survey.member, &super->warm, UINT64_MAX, true))
        log_warning("the list of clean blocks is damaged; the cache starts partly cold");
    if (!whole && expendable)
        log_warning(
            "the cache's journal is damaged, but no block was dirty; the cache starts cold");
    if (whole || expendable || store->params.salvage)
        return 0;
    if (!survey.member)
        return error_set(error, -EUCLEAN, "the device that holds the cache's journal is missing");
    return error_set(error, -EUCLEAN, "the journal on cache device %s is damaged",
                     survey.member->device->name);
}

int store_replay(struct store *store, struct error *error)
{
    if (store->info.was_formatted)
        return 0;
    struct reader reader;
    reader_init(&reader, store);
    int result = replay_all(&reader, error);
    reader_destroy(&reader);
    if (store->root.super.mirrors == MEMBER_BIT(MEMBER_RESCUE))
        store->info.journal = JOURNAL_ON_RESCUE;
    return result;
}
