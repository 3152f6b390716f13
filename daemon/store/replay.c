/*
 * Recovery reads the log twice. The first pass finds where it ends and how much of it is committed,
 * and the second hands its records to the engine. A crash can cut off only records that were not
 * committed, so a log that ends sooner is damaged. Recovery itself writes nothing.
 */
#include "store/replay.h"

#include <errno.h>
#include <string.h>

#include "common/log.h"

struct survey {
    uint64_t end; /* of the unbroken records from the start */
    uint64_t committed;
    bool damaged;
};

/* Follows unbroken records, notes what their markers vouch for, and gives their end. */
static uint64_t follow(struct reader *reader, uint64_t position, uint64_t *committed)
{
    uint64_t limit = reader_limit(reader);
    for (uint32_t length; position < limit && (length = reader_read(reader, position));) {
        if (reader->record.type == RECORD_COMMIT && reader->record.committed <= position)
            *committed = max_u64(*committed, reader->record.committed);
        position += length;
        reader_note_progress(reader, length);
    }
    return position;
}

/* Superblocks of release 0.1.0 give no reach, so their whole journal area is searched. */
static void seek_markers(struct reader *reader, struct survey *survey)
{
    const struct superblock *super = &reader->store->root.super;
    uint64_t position = max_u64(survey->end, super->log.end), limit = reader_limit(reader);
    if (super->reach_bytes)
        limit = min_u64(limit, super->log.end + super->reach_bytes);
    while ((position = reader_find(reader, position, limit)) < limit)
        position = max_u64(follow(reader, position, &survey->committed), position + RECORD_UNIT);
}

/* A crash cuts off only what was not committed. A log that ends sooner is damaged. */
static struct survey survey_log(struct reader *reader)
{
    const struct log_range *log = &reader->store->root.super.log;
    struct survey survey = {.committed = log->end};
    reader_aim(reader, log->nonce);
    survey.end = follow(reader, log->start, &survey.committed);
    if (!reader->store->info.was_stopped_cleanly) {
        survey.damaged = reader->read_failed;
        seek_markers(reader, &survey);
    }
    survey.damaged |= survey.end < survey.committed;
    return survey;
}

static bool replay_range(struct reader *reader, const struct log_range *range, uint64_t committed,
                         bool is_warm)
{
    reader_aim(reader, range->nonce);
    for (uint64_t position = range->start; position < range->end;) {
        uint32_t length = reader_read(reader, position);
        enum record_type type = reader->record.type;
        if (!length || (type != RECORD_PAD && (type == RECORD_KEEP) != is_warm) ||
            !replay_record(reader->store, &reader->record, position < committed))
            return false;
        position += length;
        reader_note_progress(reader, length);
    }
    return true;
}

/* False if the log is damaged. */
static bool replay_log(struct reader *reader)
{
    struct store *store = reader->store;
    const struct superblock *super = &store->root.super;
    struct survey survey = survey_log(reader);
    struct log_range found = {super->log.nonce, super->log.start, survey.end};
    store->log.end = max_u64(survey.end, survey.committed);
    reader->total_bytes =
        reader->done_bytes + store->log.end - found.start + super->warm.end - super->warm.start;
    if (survey.damaged && !store->params.salvage)
        return false;
    bool is_sound = replay_range(reader, &found, survey.committed, false);
    if (is_sound && survey.damaged)
        salvage_behind(reader, survey.end, survey.committed);
    if (!is_sound || survey.damaged)
        return false;
    if (reader->first_repair < survey.committed)
        log_warning("the journal on cache device %s is damaged, and was read from its other copy; "
                    "check that device",
                    reader->repaired->device->name);
    return true;
}

static int replay_all(struct reader *reader, struct error *error)
{
    struct store *store = reader->store;
    const struct superblock *super = &store->root.super;
    bool expendable = super->flags & SUPERBLOCK_NO_DIRTY;
    store->log.end = super->log.end;
    bool whole = reader->copy_count && replay_log(reader);
    store->info.was_damaged = !whole;
    if (!whole)
        memset(store->is_settled, 0, sizeof(store->is_settled));
    if (whole && !replay_range(reader, &super->warm, UINT64_MAX, true))
        log_warning("the list of clean blocks is damaged; the cache starts partly cold");
    if (!whole && expendable)
        log_warning(
            "the cache's journal is damaged, but no block was dirty; the cache starts cold");
    else if (!whole && store->params.salvage)
        log_warning("the cache's journal is damaged; some writes may be lost, so check the guests' "
                    "file systems");
    if (whole || expendable || store->params.salvage)
        return 0;
    if (!reader->copy_count)
        return error_set(error, -EUCLEAN, "the device that holds the cache's journal is missing");
    return error_set(error, -EUCLEAN, "the journal on cache device %s is damaged",
                     reader->copies[0]->device->name);
}

int store_replay(struct store *store, struct error *error)
{
    /* Nothing has been written yet that could cover the old log. */
    INVARIANT(store->log.mirrors == 0 && store->info.appended == 0);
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
