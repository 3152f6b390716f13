#include "disk/verdict.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "common/units.h"

static bool differs(uint64_t before, uint64_t now)
{
    return before && now && before != now;
}

/* Growing a file moves its time too, so then only the samples can speak. */
static bool was_written(const struct evidence *evidence, const struct stamp *before)
{
    bool has_grown = evidence->found->size_bytes > evidence->known->size_bytes;
    return differs(before->fingerprint, evidence->stamp.fingerprint) ||
           (differs(before->modified_ns, evidence->stamp.modified_ns) && !has_grown);
}

int judge_dirty(const struct evidence *evidence, struct error *error)
{
    const struct disk_record *known = evidence->known, *found = evidence->found;
    struct stamp before;
    char cause[LOCATOR_MAX + 200];
    if (!known || evidence->dirty_bytes == 0)
        return 0;
    if (strcmp(known->identity, found->identity) != 0 &&
        strcmp(known->locator, found->locator) != 0)
        snprintf(cause, sizeof(cause), "is another disk than %s", known->locator);
    else if (strcmp(known->identity, found->identity) != 0)
        snprintf(cause, sizeof(cause), "was replaced by another disk");
    else if (found->size_bytes < known->size_bytes)
        snprintf(cause, sizeof(cause),
                 "has shrunk from %" PRIu64 " bytes (%s) to %" PRIu64 " bytes (%s)",
                 known->size_bytes, size_text(known->size_bytes).text, found->size_bytes,
                 size_text(found->size_bytes).text);
    else if (stamp_parse(known->stamp, &before) && was_written(evidence, &before))
        snprintf(cause, sizeof(cause), "was changed while it was not served");
    else
        return 0;
    return error_set(error, -ESTALE,
                     "%s %s, and the cache holds %s of dirty data for the disk as it was. Put that "
                     "disk back; or stop the daemon and run 'nbdcachectl recover --force %s' to "
                     "write the data to this one, or 'nbdcachectl recover --discard %s' to drop it",
                     found->locator, cause, size_text(evidence->dirty_bytes).text, known->name,
                     known->name);
}

const char *judge_clean(const struct evidence *evidence)
{
    const struct disk_record *known = evidence->known, *found = evidence->found;
    const struct stamp *now = &evidence->stamp;
    struct stamp before;
    if (!known || !stamp_parse(known->stamp, &before))
        return "it was not stopped cleanly";
    if (strcmp(known->identity, found->identity) != 0)
        return "it is another disk";
    if (known->size_bytes != found->size_bytes)
        return "it was resized";
    if (was_written(evidence, &before))
        return "it was changed meanwhile";
    if (before.modified_ns == 0 || now->modified_ns == 0)
        return evidence->exclusive ? NULL
                                   : "a change to it cannot be seen; set exclusive = true if "
                                     "nothing else writes it";
    /* A program can put the time of modification back, but not this one. A rename moves it too. */
    if (before.changed_ns != now->changed_ns && strcmp(known->locator, found->locator) == 0 &&
        !evidence->exclusive)
        return "its file was touched meanwhile";
    return NULL;
}
