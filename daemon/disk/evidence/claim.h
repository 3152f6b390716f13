/*
 * Notes about a disk that are kept outside the cache, and so stay true when the cache is lost or
 * an older copy of it is put back. Every call blocks.
 *
 * - A claim says that the disk may have dirty data in a cache. It is a file in the state directory.
 * - A mark is the same claim as an extended attribute of the disk's file, so it travels with it.
 * - A receipt, also in the state directory, says which cache had the disk last. It stays when the
 *   claim is removed.
 */
#pragma once

#include "common/error.h"
#include "device/file.h"
#include "store/disk_record.h"

enum note_presence {
    NOTE_UNKNOWN, /* there is no place for it, or that cannot be read */
    NOTE_ABSENT,
    NOTE_PRESENT,
};

struct note {
    enum note_presence presence;
    uint64_t cache_id;
    uint32_t serial;       /* of the stamp; 0 in a claim of release 0.1.0 */
    bool is_of_other_file; /* a mark that was copied along with the file */
    char cache_path[LOCATOR_MAX + 1];
};

struct disk_notes {
    struct note claim, mark, receipt;
};

struct claim_site {
    const char *state_dir;
    const struct disk_record *disk;
    const struct file *file; /* closed if the disk has none */
};

/* Of several claims on the disk, it gives one by another cache than this. */
void notes_read(const struct claim_site *site, uint64_t cache_id, struct disk_notes *notes);

int claim_write(const struct claim_site *site, const struct note *note, struct error *error);
void claim_remove(const struct claim_site *site);
/* Each gives true if the file is durably in that state afterwards. */
bool mark_write(const struct claim_site *site, const struct note *note);
bool mark_remove(const struct claim_site *site);
void receipt_write(const struct claim_site *site, const struct note *note);
