/*
 * A little RAM for clean blocks that are not on the SSD: read around a miss, or read once and not
 * admitted. Like the RAM level it loses a block before any change to it begins.
 */
#pragma once

#include "engine/op.h"

struct waiting_block;

struct waiting_room {
    struct waiting_block *blocks;
    uint8_t *data;
    size_t room, fresh, used_count;
    struct list free, unused, used; /* the oldest first */
};

void waiting_init(struct engine *engine);
void waiting_destroy(struct engine *engine);
void waiting_put(struct client *client, uint64_t number, const uint8_t *data, bool is_used);
bool waiting_has(const struct client *client, uint64_t number);
/* Copies the block into the op's buffer if it is here. */
bool waiting_load(struct op *op, uint64_t index);
void waiting_drop(struct client *client, uint64_t first, uint64_t count);
