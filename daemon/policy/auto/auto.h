/* The state and the steps that the files of the auto partitioner share. auto.c has the design. */
#pragma once

#include "policy/auto/trials.h"
#include "policy/scheme.h"

/* What auto keeps for each client. */
struct auto_client {
    struct trials *trials;    /* NULL until the client's first request */
    struct trial_scale scale; /* from the last plan, for the trials to start with */
    uint64_t ssd_write_bytes; /* its counter at the last plan */
};

/* What auto keeps for the whole cache. */
struct auto_cache {
    /* The sums of the weights of the clients that may be cached. Each plan adds them up anew. */
    double total_weight;
    double working_weight; /* of those that have had a request */
    double daily_bytes;    /* written to the SSD; what is a day old has faded to a third */
};

/* The terms on which options are compared. */
struct terms {
    double price;       /* in ns of waiting for a byte to the SSD */
    bool may_cost_wait; /* a write budget has to be met, even if guests are slower than under LRU */
};

static inline struct trials *trials_of(const struct plan_client *client)
{
    const struct auto_client *state = client->state;
    return state->trials;
}

/* A client's part of the cache by weight, among all clients or among those that have had work. */
uint64_t auto_share(const struct planning *planning, const struct plan_client *client,
                    bool among_all);
void auto_set_quotas(struct planning *planning, double price);
unsigned auto_choose(const struct planning *planning, const struct plan_client *client,
                     enum knob knob, struct terms terms);
/* Plain LRU has not evicted enough yet to show which blocks are not worth caching. */
bool auto_lacks_evidence(const struct trials *trials);
/* The price that `wear_price` names, which holds once the SSD is written faster than it can bear.
 */
double auto_full_price(const struct planning *planning);
struct terms auto_find_terms(struct planning *planning);
void auto_explain(const struct planning *planning, struct plan_client *client, struct terms terms);
void auto_compare_sizes(const void *client_state, const struct disk_fit *fit,
                        struct outlook *outlook);
/* The knob's options have been tried on enough requests to be compared. */
bool auto_knows_enough(const struct trials *trials, enum knob knob);
