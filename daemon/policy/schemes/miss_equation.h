/* The cache miss equation of Tay and Zou, as Rao's thesis gives it in 2.1. Sizes are in blocks. */
#pragma once

#include "policy/curves/curve.h"

struct miss_equation {
    double full_size, least_misses; /* M* and P* */
    double overhead, convexity;     /* Mb and Pc */
};

double miss_equation_at(const struct miss_equation *equation, double size);
/* By least squares, to a curve of hit ratios that is flat from `full_size` on. */
struct miss_equation miss_equation_fit(const struct curve *curve, uint64_t full_size);
/* The survey's equation 3.1, with each beta times its weight. A share may come out negative. */
void miss_equation_shares(const struct miss_equation *equations, const double *weights,
                          size_t count, double capacity, double *shares);
