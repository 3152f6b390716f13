/*
 * A client's part of the RAM level: copies of whole blocks that were read. A change drops the copy
 * before it begins, so RAM never holds the only copy of anything.
 */
#pragma once

#include "engine/op/op.h"

enum ram_area {
    RAM_PROBATION, /* used once; leaves in order of arrival, and only its name is kept */
    RAM_PROTECTED, /* used again; leaves by LRU */
    RAM_LEAVING,   /* on its way to the SSD */
    RAM_AREAS,
};

struct ram {
    void *blocks; /* a JudyL map */
    struct list areas[RAM_AREAS];
    uint64_t counts[RAM_AREAS], count;

    struct request demotion;
    bool is_demoting;
};

void ram_init(struct client *client);
bool ram_serves(const struct client *client);
bool ram_has(const struct client *client, uint64_t number);
/* Copies the block into the op's buffer if RAM has it. */
bool ram_load(struct op *op, uint64_t index);
/* Notes a guest's read of a whole block in the op's buffer. True if the SSD should get it. */
bool ram_note_read(struct op *op, uint64_t index);
void ram_drop(struct client *client, uint64_t first, uint64_t count);
/* At an epoch's end: gives up the demotions for which the SSD has no time. */
void ram_drop_unfit(struct client *client);
/* Shrinks to the plan and demotes, a turn's worth. True if there is more to shrink. */
bool ram_advance(struct client *client);
