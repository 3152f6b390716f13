/*
 * A little RAM for clean blocks that are not on the SSD: read around a miss, or read once and not
 * admitted. Like the RAM level it loses a block before any change to it begins.
 */
#pragma once

#include "engine/op/op.h"

struct buffered_block;

struct read_buffer {
    struct buffered_block *blocks;
    uint8_t *data;
    size_t room, fresh, used_count;
    struct list free, unused, used; /* the oldest first */
};

void read_buffer_init(struct engine *engine);
void read_buffer_destroy(struct engine *engine);
void read_buffer_put(struct client *client, uint64_t number, const uint8_t *data, bool is_used);
bool read_buffer_has(const struct client *client, uint64_t number);
/* Copies the block into the op's buffer if it is here. */
bool read_buffer_load(struct op *op, uint64_t index);
void read_buffer_drop(struct client *client, uint64_t first, uint64_t count);
