/*
 * What each unit of a guest's disk may hold. A unit is a sector, or a part of one where guests send
 * smaller requests. Requests are numbered as they are submitted, and a unit's content names the
 * disk, the unit and the write, so wrong data cannot pass for right.
 */
#pragma once

#include "common/bounds.h"

#define MODEL_UNIT_BYTES_MIN 16U

/* Each member but the last two is the number of a request, or 0. */
struct unit {
    uint32_t answered;  /* the newest change that the guest may rely on */
    uint32_t flushed;   /* and that even a power loss must keep */
    uint32_t zeroed;    /* the newest that may have left zeroes */
    uint32_t undefined; /* the newest that may have uncovered any earlier value */
    uint32_t unsteady;  /* the newest that may be undone without a crash */
    uint32_t rotten;    /* the newest request when the unit's only copy was damaged */
    uint32_t settled;   /* the newest request when the last change was answered */
    uint32_t changing;  /* how many changes are in flight */
    uint32_t seen;      /* the value that a read found after the last change; 0 if none has */
};

struct model {
    unsigned disk;
    uint32_t unit_bytes, last_request;
    bool may_lose_unflushed; /* at any time; a flush must then fail */
    uint64_t count;
    struct unit *units;
};

struct unit_range {
    uint64_t first, end;
};

struct model model_new(unsigned disk, uint64_t disk_bytes, uint32_t unit_bytes);
struct model model_copy(const struct model *model);
void model_free(struct model *model);
struct unit_range model_range(const struct model *model, uint64_t offset, uint64_t length);

void model_fill(const struct model *model, struct unit_range range, uint32_t change, uint8_t *data);
void model_begin_change(struct model *model, struct unit_range range);
void model_end_change(struct model *model, struct unit_range range);
void model_allow_zeroes(struct model *model, struct unit_range range, uint32_t change);
void model_allow_anything(struct model *model, struct unit_range range, uint32_t change);
void model_allow_undoing(struct model *model, struct unit_range range, uint32_t change);
void model_answer(struct model *model, struct unit_range range, uint32_t change, bool is_durable);
void model_rot(struct model *model, struct unit_range range);

/* The oldest change that a read of the unit may find from now on. */
uint32_t model_floor(const struct model *model, uint64_t unit);
/* Those of a range, or the changes that a flush must make durable. The caller frees the list. */
uint32_t *model_floors(const struct model *model, struct unit_range range, bool for_flush);
/* A flush has succeeded that began with these floors for the whole disk; NULL for today's. */
void model_flush(struct model *model, const uint32_t *floors);
/* What was in flight is over, and any unit may read differently than before. */
void model_crash(struct model *model, bool loses_unflushed);

/* NULL if the data is from change `floor` or a later one; otherwise what is wrong with it. */
const char *model_judge(const struct model *model, uint64_t unit, uint32_t floor,
                        const uint8_t *data);
/* Whether a damaged copy may still be the newest for a unit of the range. */
bool model_is_rotten(const struct model *model, struct unit_range range, const uint32_t *floors);

enum reading {
    READING_FIRST, /* or one that raced with a change */
    READING_SAME,
    READING_DIFFERENT,
};

/* Compares what request number `read` found with the last reading, and remembers it. */
enum reading model_note_reading(struct model *model, uint64_t unit, uint32_t read,
                                const uint8_t *data);
