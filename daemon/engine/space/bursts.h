/*
 * ARA's on-off predictor (Tai, 2015, 3.2.2), which says when a burst of requests starts and ends.
 *
 * The index of dispersion of the gaps between requests is small within a quiet phase and within a
 * burst, and large in a window that has some of both. The latest gaps then tell which of the two
 * has begun. The window starts small, so that a change is seen soon. It is doubled while it has too
 * few samples to explain a change in the rate.
 */
#pragma once

#include "common/util.h"

/* In requests. The smallest window is also the distance between two predictions. */
#define BURST_WINDOW_MIN 32U
#define BURST_WINDOW_MAX 256U

/* Starts zeroed. */
struct burst_predictor {
    double gaps_ns[BURST_WINDOW_MAX]; /* a ring */
    uint64_t arrivals, last_ns;
    unsigned window; /* the size that the last prediction needed */
    bool is_on;
};

/* Counts a request, and says whether a burst is on. */
bool bursts_note_arrival(struct burst_predictor *predictor, uint64_t now_ns);
/* Gives the index of dispersion (equation 2) of that many of the latest gaps. */
double bursts_dispersion(const struct burst_predictor *predictor, unsigned window);
