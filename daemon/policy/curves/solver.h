/*
 * Picks one step of each curve so that the sizes fit together and the sum of the values is
 * greatest.
 *
 * A curve may be flat for long and then jump, so always taking the best next step would be wrong.
 * This is a multiple-choice knapsack, solved by dynamic programming: the capacity is cut into
 * bands, and for one curve after the other a table keeps the best choice whose total size lies in
 * each band. The answer is traced back from the best entry of the last row. The sizes never exceed
 * the capacity.
 */
#pragma once

#include "policy/curves/curve.h"

/* Exact up to this capacity. Beyond, it keeps the best choice in each of so many bands of size. */
#define SOLVER_BANDS 2048U

/* The first steps must fit together. */
void solve_curves(const struct curve *curves, size_t count, uint64_t capacity, uint64_t *sizes);
