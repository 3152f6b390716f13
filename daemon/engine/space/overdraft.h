/*
 * A small write whose way to the disk would be slow may stay in the cache, even above the client's
 * limits or during a drain. The cleaner has to clean two blocks for each that is overdrawn, so the
 * dirty blocks still dwindle and a drain ends. A client has an overdraft only while it is attached.
 */
#pragma once

#include "engine/op/op.h"

struct overdraft *overdraft_new(void);
void overdraft_free(struct overdraft *overdraft);
bool overdraft_allows(const struct op *op);
void overdraft_charge(const struct op *op);
/* The blocks that the running batch has written would repay more than is left to draw. */
bool overdraft_is_due(const struct client *client);
/* For each block that has become clean. */
void overdraft_repay(struct client *client);
