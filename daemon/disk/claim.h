/*
 * A note, outside the cache, that a disk may have dirty data in it. It is how a cache that was
 * lost is told from one that never existed. It is kept in the state directory, and on the disk's
 * file as an extended attribute where that works.
 */
#pragma once

#include "common/error.h"
#include "store/disk_record.h"

struct claim {
    uint64_t cache_id;
    char cache_path[LOCATOR_MAX + 1];
};

struct claim_site {
    const char *state_dir, *identity;
    int fd; /* -1 for a disk that is no file */
};

/* Finds a claim by any other cache than this one. */
bool claim_find_foreign(const struct claim_site *site, uint64_t cache_id, struct claim *claim);
int claim_make(const struct claim_site *site, const struct claim *claim, struct error *error);
void claim_drop(const struct claim_site *site);
