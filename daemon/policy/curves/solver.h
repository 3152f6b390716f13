/*
 * Picks one step of each curve so that the sizes fit and the values are greatest. A curve may be
 * flat for long and then jump, so taking the best next step is wrong; this is a knapsack.
 */
#pragma once

#include "policy/curves/curve.h"

/* Exact up to this capacity. Beyond, it keeps the best choice in each of so many bands of size. */
#define SOLVER_BANDS 2048U

/* The first steps must fit together. */
void solve_curves(const struct curve *curves, size_t count, uint64_t capacity, uint64_t *sizes);
