#include "disk/evidence/verdict.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "common/units.h"
#include "disk/evidence/identity.h"

/* The causes that a refusal tells apart. */
static const char replaced[] = "was replaced by another disk";
static const char cloned[] = "is a snapshot or clone of the disk";
static const char shrunk[] = "has shrunk";
static const char outdated[] = "was served later than this cache knows, so the cache is outdated";
static const char unreadable[] = "cannot be read";
static const char unproven[] = "cannot be compared, as the cache has no samples of its contents";

static bool has_same_identity(const struct evidence *evidence)
{
    return identity_matches(evidence->known->identity, evidence->found->identity) &&
           !evidence->has_twin;
}

static bool has_same_format(const struct evidence *evidence)
{
    return identity_format(evidence->known->identity) == identity_format(evidence->found->identity);
}

/* The files of a backing chain get new identities and times when they are moved. */
static bool has_same_chain(const struct evidence *evidence)
{
    return evidence->is_moved || strcmp(identity_view(evidence->known->identity),
                                        identity_view(evidence->found->identity)) == 0;
}

static bool has_grown(const struct evidence *evidence)
{
    return evidence->found->size_bytes > evidence->known->size_bytes;
}

static bool is_untouched(const struct evidence *evidence)
{
    const struct stamp *stamp = &evidence->stamp;
    return (stamp->flags & (STAMP_IN_USE | STAMP_TIMES_MOVE)) == STAMP_TIMES_MOVE &&
           stamp->changed_ns && stamp->changed_ns == evidence->state.changed_ns &&
           stamp->modified_ns == evidence->state.modified_ns;
}

bool needs_witnesses(const struct evidence *evidence)
{
    if (!evidence->known || evidence->found->size_bytes < evidence->known->size_bytes)
        return false;
    if (evidence->is_moved)
        return true;
    return has_same_identity(evidence) &&
           !(is_untouched(evidence) && identity_is_strong(evidence->found->identity));
}

static bool is_own(const struct evidence *evidence, const struct note *note)
{
    return note->presence == NOTE_PRESENT && note->cache_id == evidence->cache_id;
}

static bool is_foreign(const struct evidence *evidence, const struct note *note)
{
    return note->presence == NOTE_PRESENT && note->cache_id != evidence->cache_id;
}

static bool is_later(const struct evidence *evidence, const struct note *note, uint32_t serial)
{
    return is_own(evidence, note) && note->serial > serial;
}

static const char *difference_in_notes(const struct evidence *evidence)
{
    const struct disk_notes *notes = &evidence->notes;
    uint32_t serial = evidence->stamp.serial;
    if (is_later(evidence, &notes->receipt, serial) || is_later(evidence, &notes->mark, serial))
        return outdated;
    if (is_foreign(evidence, &notes->receipt) || is_foreign(evidence, &notes->mark))
        return "was served through another cache meanwhile, so this cache is outdated";
    if (!(evidence->stamp.flags & STAMP_MARKED))
        return NULL;
    if (notes->mark.presence == NOTE_PRESENT && notes->mark.serial < serial)
        return "is an older copy of itself";
    if (notes->mark.presence == NOTE_ABSENT && !evidence->is_moved)
        return "has lost this cache's claim, so it was restored or the cache is outdated";
    return NULL;
}

/* Growing a file moves its time too, so a grown file is judged by its witnesses alone. */
static bool has_other_time(const struct evidence *evidence)
{
    const struct stamp *stamp = &evidence->stamp;
    uint64_t modified_ns = evidence->state.modified_ns;
    return stamp->modified_until_ns && modified_ns && !has_grown(evidence) && !evidence->is_moved &&
           (modified_ns < stamp->modified_ns || modified_ns > stamp->modified_until_ns);
}

const char *find_difference(const struct evidence *evidence)
{
    const struct disk_record *known = evidence->known, *found = evidence->found;
    if (!has_same_identity(evidence) && !evidence->is_moved)
        return identity_same_inode(known->identity, found->identity) || evidence->has_twin
                   ? cloned
                   : replaced;
    if (!has_same_format(evidence))
        return "is read in another format than before";
    if (!has_same_chain(evidence))
        return "has a backing file that was changed or replaced";
    if (found->size_bytes < known->size_bytes)
        return shrunk;
    const char *cause = difference_in_notes(evidence);
    if (cause)
        return cause;
    if (evidence->stamp.flags & STAMP_OVERWRITTEN)
        return "was changed by another program while it was served";
    if (has_other_time(evidence) || evidence->testimony == TESTIMONY_DIFFERENT)
        return "was changed while it was not served";
    if (evidence->testimony == TESTIMONY_UNREADABLE)
        return unreadable;
    bool needs_proof = evidence->is_moved || ((evidence->stamp.flags & STAMP_UNREAD) &&
                                              !identity_is_strong(found->identity));
    return needs_proof && evidence->testimony == TESTIMONY_NONE ? unproven : NULL;
}

static void describe_difference(const struct evidence *evidence, const char *cause,
                                struct error *error)
{
    const struct disk_record *known = evidence->known, *found = evidence->found;
    bool has_other_path = strcmp(known->locator, found->locator) != 0;
    if (cause == replaced && has_other_path)
        error_set(error, 0, "%s is another disk than %s", found->locator, known->locator);
    else if (cause == cloned && has_other_path)
        error_set(error, 0, "%s is another disk than %s, a snapshot or clone of it", found->locator,
                  known->locator);
    else if (cause == cloned)
        error_set(error, 0, "%s was replaced by a snapshot or clone", found->locator);
    else if (cause == shrunk)
        error_set(error, 0, "%s has shrunk from %" PRIu64 " bytes (%s) to %" PRIu64 " bytes (%s)",
                  found->locator, known->size_bytes, size_text(known->size_bytes).text,
                  found->size_bytes, size_text(found->size_bytes).text);
    else
        error_set(error, 0, "%s %s", found->locator, cause);
}

int judge_format(const struct evidence *evidence, struct error *error)
{
    const struct disk_record *known = evidence->known;
    if (!evidence->dirty_bytes || has_same_format(evidence) ||
        !(has_same_identity(evidence) || evidence->is_moved))
        return 0;
    const char *format = disk_format_name(identity_format(known->identity));
    return error_set(error, -ESTALE,
                     "the cache holds %s of dirty data for %s as a %s image, and writing that in "
                     "another format would destroy the image. Set format = \"%s\" again, or run "
                     "'nbdcachectl recover --discard %s' to drop the data",
                     size_text(evidence->dirty_bytes).text, evidence->found->locator, format,
                     format, known->name);
}

int judge_dirty(const struct evidence *evidence, struct error *error)
{
    const char *cause = evidence->dirty_bytes ? find_difference(evidence) : NULL;
    if (!cause)
        return 0;
    const char *name = evidence->known->name;
    if (cause == unreadable)
        return error_set(
            error, -ENOTCONN,
            "cannot read %s, to see if the dirty data belongs to it. Mend the disk, or "
            "run 'nbdcachectl recover --force %s' to write the data to it unseen",
            evidence->found->locator, name);
    describe_difference(evidence, cause, error);
    error_append(error, ", ",
                 "and the cache holds %s of dirty data for the disk as it was. Put %s back; or run "
                 "'nbdcachectl recover --force %s' to write the data to this disk, or 'nbdcachectl "
                 "recover --discard %s' to drop it",
                 size_text(evidence->dirty_bytes).text,
                 cause == outdated ? "the newest cache" : "that disk", name, name);
    if (strstr(cause, "outdated"))
        error_append(error, ". ",
                     "Beware that --force would put older data over the disk's newer data");
    if (cause == replaced || cause == cloned)
        error_append(error, ". ",
                     "If the disk and the cache were moved together, run 'nbdcachectl recover "
                     "--moved %s'",
                     name);
    return -ESTALE;
}

/* A disk that the cache has let go has no mark, so one that turns up was copied in earlier. */
static bool is_copy_taken_in_use(const struct evidence *evidence)
{
    const struct note *mark = &evidence->notes.mark;
    if (mark->presence != NOTE_PRESENT || (evidence->is_moved && evidence->known))
        return false;
    /* judge_dirty has accepted this disk. A crash in a recovery can leave it its old mark. */
    if (evidence->dirty_bytes && is_own(evidence, mark))
        return false;
    return mark->is_of_other_file ||
           (is_own(evidence, mark) && evidence->is_recorded && !evidence->newest_is_in_use &&
            mark->serial < evidence->newest_serial);
}

int judge_claims(const struct evidence *evidence, struct error *error)
{
    const struct disk_record *found = evidence->found;
    const struct note *mark = &evidence->notes.mark, *claim = &evidence->notes.claim;
    uint32_t serial = evidence->newest_serial;
    if (is_copy_taken_in_use(evidence))
        return error_set(
            error, -ESTALE,
            "%s may lack writes: it is a copy that was taken while its disk was in use "
            "with the cache at %s. Use a copy that was made with the guest off or "
            "under 'nbdcachectl freeze'; or, to use this one as it is, run "
            "'nbdcachectl recover --discard %s'",
            found->locator, mark->cache_path, found->name);
    if (is_foreign(evidence, mark) || is_foreign(evidence, claim))
        return error_set(
            error, -ESTALE,
            "%s may lack writes: it had dirty data in a cache at %s, which is lost or is not this "
            "one. Bring that cache back and run 'nbdcachectl recover' on it; or, to use the disk "
            "as "
            "it is, run 'nbdcachectl recover --discard %s'",
            found->locator, (is_foreign(evidence, mark) ? mark : claim)->cache_path, found->name);
    if (evidence->is_recorded &&
        (is_later(evidence, mark, serial) || is_later(evidence, claim, serial)))
        return error_set(error, -ESTALE,
                         "%s may lack writes: it had dirty data in a newer state of this cache, so "
                         "the cache is outdated. Put the newest cache back; or, to use the disk as "
                         "it is, run 'nbdcachectl recover --discard %s'",
                         found->locator, found->name);
    return 0;
}

static const char *why_blocks_are_stale(const struct evidence *evidence)
{
    const struct disk_record *known = evidence->known, *found = evidence->found;
    const struct stamp *stamp = &evidence->stamp;
    if (!known || (stamp->flags & STAMP_IN_USE))
        return "it was not stopped cleanly";
    if (!has_same_identity(evidence))
        return "it is another disk";
    if (found->size_bytes < known->size_bytes)
        return "it was resized";
    if (find_difference(evidence))
        return "it was changed meanwhile";
    if (evidence->exclusive)
        return NULL;
    if (stamp->modified_ns == 0 || evidence->state.modified_ns == 0)
        return "a change to it cannot be seen; set exclusive = true if nothing else writes it";
    return NULL;
}

enum warmth judge_clean(const struct evidence *evidence, const char **why_cold)
{
    *why_cold = why_blocks_are_stale(evidence);
    if (*why_cold)
        return WARMTH_NONE;
    /* A new owner or name moves the time of change, but so does a write that hides its time. */
    bool is_vouched_for = evidence->exclusive || is_untouched(evidence);
    return is_vouched_for && !has_grown(evidence) ? WARMTH_ALL : WARMTH_IF_CONFIRMED;
}
