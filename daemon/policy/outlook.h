/*
 * How many of a client's reads an LRU cache of any size would have hit. The curves that plan an
 * epoch forget within minutes; this one is for choosing an SSD, and halves its counts in a day.
 */
#pragma once

#include "policy/reuse.h"

#define OUTLOOK_STEPS_PER_DOUBLING 8U
#define OUTLOOK_STEPS (36 * OUTLOOK_STEPS_PER_DOUBLING)

/* Starts zeroed. */
struct outlook {
    double reads, sampled_reads; /* in cache blocks */
    double hits[OUTLOOK_STEPS];  /* that this step's size adds */
};

/* The caller adds to `reads`; this is for those in the sample. */
void outlook_add(struct outlook *outlook, const struct access *read);
void outlook_age(struct outlook *outlook, uint64_t elapsed_ns);
/* In cache blocks. */
uint64_t outlook_size(unsigned step);
void outlook_hit_ratios(const struct outlook *outlook, double ratios[OUTLOOK_STEPS]);
