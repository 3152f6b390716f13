/* The default partitioner's steps. */
#pragma once

#include "policy/auto/trials.h"
#include "policy/scheme.h"

/* A client's part of the cache by weight, among all clients or among those that have had work. */
uint64_t auto_share(const struct planning *planning, const struct plan_client *client,
                    bool among_all);
/* It has not yet written its share, so nothing is known of what that would hit. */
bool auto_is_new(const struct planning *planning, const struct plan_client *client);
void auto_set_quotas(struct planning *planning, double price);
/* `price` is in ns of disk time for a byte to the SSD. */
void auto_explain(const struct planning *planning, struct plan_client *client, double price);
