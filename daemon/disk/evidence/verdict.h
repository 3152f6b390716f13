/*
 * Decides whether what the cache holds for a client belongs to the disk that was found. It does no
 * IO and has no state: the same evidence always gives the same verdict.
 *
 * Doubt costs clean blocks only their place in the cache. Dirty data is never dropped here; the
 * disk is refused instead, and the error names the ways out.
 */
#pragma once

#include "disk/evidence/claim.h"
#include "disk/evidence/file_state.h"
#include "disk/evidence/stamp.h"

struct evidence {
    /* What the cache knows. */
    uint64_t cache_id;
    const struct disk_record *known; /* NULL for a new client */
    struct stamp stamp;
    uint64_t dirty_bytes;
    /* The newest stamp that any client has for this disk, if `is_recorded`. */
    bool is_recorded, newest_is_in_use;
    uint32_t newest_serial;

    /* What was found. */
    const struct disk_record *found;
    struct file_state state;
    struct disk_notes notes;
    bool has_twin; /* the known path still leads to a file with the known identity */
    enum testimony testimony;

    /* What the user says. */
    bool exclusive; /* nobody else writes it */
    bool is_moved;  /* it may have a new identity and new times */
};

/* False if the rest of the evidence decides, so that no witness has to be read. */
bool needs_witnesses(const struct evidence *evidence);
/* NULL if it is the known disk as the cache left it. Otherwise the cause, to follow its path. */
const char *find_difference(const struct evidence *evidence);

/* -ESTALE if the dirty data is for this file in another format. No force overrules that. */
int judge_format(const struct evidence *evidence, struct error *error);
/* -ESTALE if the dirty data must not be written to this disk, -ENOTCONN if that cannot be told. */
int judge_dirty(const struct evidence *evidence, struct error *error);
/* -ESTALE if the disk itself may lack writes that wait elsewhere. */
int judge_claims(const struct evidence *evidence, struct error *error);

enum warmth {
    WARMTH_NONE,
    WARMTH_IF_CONFIRMED, /* a clean block stays if the disk is seen to hold the same */
    WARMTH_ALL,
};

/* `why_cold` is set for WARMTH_NONE. */
enum warmth judge_clean(const struct evidence *evidence, const char **why_cold);
