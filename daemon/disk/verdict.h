/* Whether what the cache holds for a client belongs to the disk that was found. No IO. */
#pragma once

#include "disk/identity.h"

struct evidence {
    const struct disk_record *known; /* NULL for a new client */
    uint64_t dirty_bytes;
    const struct disk_record *found;
    struct stamp stamp; /* of the disk found; its fingerprint is over the known size */
    bool exclusive;     /* the user vouches that nobody else writes it */
};

/* -ESTALE if its dirty data must not be written to this disk. */
int judge_dirty(const struct evidence *evidence, struct error *error);
/* NULL if its clean blocks are still right; otherwise why they may not be. */
const char *judge_clean(const struct evidence *evidence);
