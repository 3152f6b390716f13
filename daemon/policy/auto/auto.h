/* The state and the steps that the files of the auto partitioner share. auto.c has the design. */
#pragma once

#include "policy/auto/trials.h"
#include "policy/scheme.h"

/* What auto keeps for each client. */
struct auto_client {
    struct trials *trials;    /* NULL until the client's first request */
    struct trial_scale scale; /* from the last plan, for the trials to start with */
};

/* The sums of the weights of the clients that may be cached. Each plan adds them up anew. */
struct auto_weights {
    double total;
    double working; /* of those that have had a request */
};

static inline struct trials *trials_of(const struct plan_client *client)
{
    const struct auto_client *state = client->state;
    return state->trials;
}

/* A client's part of the cache by weight, among all clients or among those that have had work. */
uint64_t auto_share(const struct planning *planning, const struct plan_client *client,
                    bool among_all);
/* A client is new until it has written its share. Before that, its hits say too little. */
bool auto_is_new(const struct planning *planning, const struct plan_client *client);
void auto_set_quotas(struct planning *planning, double price);
/* `price` is in ns of disk time for a byte to the SSD. */
void auto_explain(const struct planning *planning, struct plan_client *client, double price);
