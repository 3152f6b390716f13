/*
 * Recounts what the maps and the pools only keep running totals of, and checks what slot.h and
 * block_map.h promise. Tell it of every map, reservation and pin between its beginning and its end.
 */
#pragma once

#include "engine/map/block_map.h"

struct audit {
    const struct cache_map *shared;
    struct slot_tally {
        uint16_t places, pins;
    } * slots;
    uint32_t sound[CACHE_DEVICES_MAX][CACHE_DEVICES_MAX]; /* as in struct copies */
    uint64_t dirty;
    const char *fault; /* the first condition that did not hold */
};

#define AUDIT_REQUIRE(audit, condition) ((condition) ? (void)0 : audit_fail(audit, #condition))

void audit_begin(struct audit *audit, const struct cache_map *shared);
void audit_map(struct audit *audit, const struct block_map *map);
void audit_reserved(struct audit *audit, slot_id id);
void audit_pinned(struct audit *audit, slot_id id);
void audit_fail(struct audit *audit, const char *fault);
/* NULL if all is well. */
const char *audit_end(struct audit *audit);
