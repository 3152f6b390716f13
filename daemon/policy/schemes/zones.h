/*
 * Chooses bins for vFRM and GREM, whose papers call each part of the cache a zone.
 *
 * A selection begins with all known bins of all clients as candidates, and first fills each
 * client's minimum. Each fill then ranks the candidates and puts the best that are still free into
 * one zone. A bin is in at most one zone, and no client gets more than its max. Ties are broken so
 * that the same input gives the same plan.
 */
#pragma once

#include "policy/scheme.h"

struct candidate {
    struct bin *bin;
    struct plan_client *client;
    enum zone last_zone;
    int tier; /* ranks before the score; a negative one rules the bin out */
    double score;
};

struct selection {
    struct planning *planning;
    struct candidate *candidates;
    size_t count;
    size_t room;   /* bins for the scheme, after the clients' minimums */
    size_t *taken; /* by client */
};

typedef void ranking(const struct selection *selection, struct candidate *candidate);

void selection_begin(struct selection *selection, struct planning *planning);
/* Puts up to `count` more bins in the zone, and at most `count_each` of one client. */
void selection_fill(struct selection *selection, enum zone zone, ranking *rank, size_t count,
                    size_t count_each);
void selection_finish(struct selection *selection);

/* The private zone by frequency and the public one by recency: G2-vFRM and GREM alike. */
void select_by_frequency_and_recency(struct selection *selection, double private_share);

/* A whole plan of that kind, with the zones divided as `private_share` says. */
void plan_fixed_zones(struct planning *planning);
