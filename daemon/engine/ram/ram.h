/*
 * A client's part of the RAM level: copies of whole blocks that were read. A change drops the copy
 * before it begins, so RAM never holds the only copy of anything.
 *
 * A block enters on probation, and is protected once it is read again. If the level is exclusive, a
 * protected block that is evicted counts as leaving until the demoter has copied it to the SSD.
 */
#pragma once

#include "engine/core/client.h"

struct ram *ram_new(void);
/* It must be empty. */
void ram_free(struct ram *ram);

/* The client's plan gives it some RAM. */
bool ram_serves(const struct client *client);
uint64_t ram_used(const struct client *client);
bool ram_has(const struct client *client, uint64_t number);
/* Moves `number` up to the first block from there that RAM has. */
bool ram_next_block(const struct client *client, uint64_t *number);
/* Copies the block out if RAM has it. */
bool ram_load(const struct client *client, uint64_t number, uint8_t *data);
/* Notes a guest's read of a whole block, which it may keep. True if the SSD should get it. */
bool ram_note_read(struct client *client, uint64_t number, const uint8_t *data, bool was_in_ram);
void ram_drop(struct client *client, uint64_t first, uint64_t count);
/* Shrinks towards the plan, a turn's worth. True if there is more to do. */
bool ram_shrink(struct client *client);

/* The length, up to `most`, of the run of leaving blocks that begins with the oldest. */
uint64_t ram_next_leaving(const struct client *client, uint64_t most, uint64_t *first);
void ram_drop_leaving(struct client *client, uint64_t first, uint64_t count);
/* At the end of an epoch, drops the leaving blocks for which the SSD has no time. */
void ram_drop_unfit(struct client *client);
