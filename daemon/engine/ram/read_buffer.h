/*
 * A little RAM, shared by all clients, for clean blocks that are not on the SSD: those that were
 * read ahead, and those that were read once and not admitted. Like the RAM level, it loses a block
 * before any change to it begins.
 */
#pragma once

#include "common/util.h"

/* With `is_dataless` it keeps only the names of the blocks. */
struct read_buffer *read_buffer_new(uint32_t block_bytes, bool is_dataless);
/* It must be empty. */
void read_buffer_free(struct read_buffer *buffer);

/* `is_used` says that a guest has had the block already, which makes it the first to go. */
void read_buffer_put(struct read_buffer *buffer, uint16_t client, uint64_t number,
                     const uint8_t *data, bool is_used);
bool read_buffer_has(const struct read_buffer *buffer, uint16_t client, uint64_t number);
/* Copies the block out if it is here. */
bool read_buffer_load(const struct read_buffer *buffer, uint16_t client, uint64_t number,
                      uint8_t *data, bool *was_used);
void read_buffer_drop(struct read_buffer *buffer, uint16_t client, uint64_t first, uint64_t count);
