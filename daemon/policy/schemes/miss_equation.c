#include "policy/schemes/miss_equation.h"

#include <math.h>

#define FIT_POINTS 32
/* Mb is sought from M* / 64 to 16 M*, in steps of 4%. */
#define OVERHEAD_FIRST (1.0 / 64)
#define OVERHEAD_STEP 1.04
#define OVERHEAD_STEPS 177
/* The shares divide by P*, which a client with no cold misses would make zero. */
#define LEAST_MISSES 0.01

/* The equation is P = P* + rise * (P* + Pc). */
static double rise_at(const struct miss_equation *equation, double size)
{
    if (size >= equation->full_size)
        return 0;
    double h = 1 + (equation->full_size + equation->overhead) / (size + equation->overhead);
    return (h + sqrt(h * h - 4)) / 2 - 1;
}

double miss_equation_at(const struct miss_equation *equation, double size)
{
    return equation->least_misses +
           rise_at(equation, size) * (equation->least_misses + equation->convexity);
}

/* Sets the best convexity for the equation's overhead, and gives the squared error. */
static double fit_convexity(struct miss_equation *equation, const double *misses)
{
    double rises = 0, products = 0, squares = 0;
    for (int i = 0; i < FIT_POINTS; i++) {
        double rise = rise_at(equation, equation->full_size * (i + 1) / FIT_POINTS);
        double excess = misses[i] - equation->least_misses;
        rises += rise * rise;
        products += rise * excess;
        squares += excess * excess;
    }
    double slope = rises > 0 ? fmax(products / rises, 0) : 0;
    equation->convexity = slope - equation->least_misses;
    return squares - slope * products;
}

struct miss_equation miss_equation_fit(const struct curve *curve, uint64_t full_size)
{
    double misses[FIT_POINTS], least_error = INFINITY;
    for (int i = 0; i < FIT_POINTS; i++)
        misses[i] = 1 - curve_at(curve, full_size * (uint64_t)(i + 1) / FIT_POINTS);
    struct miss_equation trial = {.full_size = (double)full_size,
                                  .least_misses = fmax(misses[FIT_POINTS - 1], LEAST_MISSES)};
    struct miss_equation best = trial;
    for (int step = 0; step < OVERHEAD_STEPS; step++) {
        trial.overhead = trial.full_size * OVERHEAD_FIRST * pow(OVERHEAD_STEP, step);
        double error = fit_convexity(&trial, misses);
        if (error < least_error) {
            least_error = error;
            best = trial;
        }
    }
    return best;
}

void miss_equation_shares(const struct miss_equation *equations, const double *weights,
                          size_t count, double capacity, double *shares)
{
    double betas = 0, overheads = 0;
    for (size_t i = 0; i < count; i++) {
        const struct miss_equation *equation = &equations[i];
        shares[i] = weights[i] * (equation->convexity / equation->least_misses + 1) *
                    (equation->full_size + equation->overhead);
        betas += shares[i];
        overheads += equation->overhead;
    }
    for (size_t i = 0; i < count; i++)
        shares[i] = betas > 0 ? shares[i] / betas * (capacity + overheads) - equations[i].overhead
                              : capacity * weights[i];
}
