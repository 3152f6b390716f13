#include "engine/space/bursts.h"

/* Poisson arrivals have an index of 1. The paper names none of these limits. */
#define LARGE_DISPERSION 4
/* The rate has changed if it differs by this factor from that of the window before. */
#define RATE_CHANGE 2
/* In a burst, the latest requests come this many times as fast as those of the whole window. */
#define BURST_SPEEDUP 4
#define LATEST_GAPS 8U

/* The latest gap has age 0. */
static double gap_at(const struct burst_predictor *predictor, unsigned age)
{
    return predictor->gaps_ns[(predictor->arrivals - 1 - age) % BURST_WINDOW_MAX];
}

static double mean_gap(const struct burst_predictor *predictor, unsigned first_age, unsigned count)
{
    double sum = 0;
    for (unsigned age = first_age; age < first_age + count; age++)
        sum += gap_at(predictor, age);
    return sum / count;
}

static double covariance(const struct burst_predictor *predictor, unsigned window, double mean,
                         unsigned lag)
{
    double sum = 0;
    for (unsigned age = 0; age + lag < window; age++)
        sum += (gap_at(predictor, age) - mean) * (gap_at(predictor, age + lag) - mean);
    return sum / window;
}

/* The sum stops at the first lag with no correlation, because all lags of a sample add up to 0. */
double bursts_dispersion(const struct burst_predictor *predictor, unsigned window)
{
    double mean = mean_gap(predictor, 0, window);
    if (mean == 0)
        return 0;
    double sum = covariance(predictor, window, mean, 0);
    for (unsigned lag = 1; lag < window; lag++) {
        double term = covariance(predictor, window, mean, lag);
        if (term <= 0)
            break;
        sum += 2 * term;
    }
    return sum / (mean * mean);
}

static bool rate_has_changed(const struct burst_predictor *predictor)
{
    double now = mean_gap(predictor, 0, BURST_WINDOW_MIN);
    double before = mean_gap(predictor, BURST_WINDOW_MIN, BURST_WINDOW_MIN);
    return now > RATE_CHANGE * before || before > RATE_CHANGE * now;
}

/* Gives false if the window is too small to tell. */
static bool predict_from(struct burst_predictor *predictor, unsigned window)
{
    predictor->window = window;
    if (bursts_dispersion(predictor, window) <= LARGE_DISPERSION)
        return window == BURST_WINDOW_MIN && !rate_has_changed(predictor);
    double latest = mean_gap(predictor, 0, LATEST_GAPS), mean = mean_gap(predictor, 0, window);
    bool starts = latest * BURST_SPEEDUP<mean, ends = latest> mean;
    if (starts || ends)
        predictor->is_on = starts;
    return starts || ends;
}

bool bursts_note_arrival(struct burst_predictor *predictor, uint64_t now_ns)
{
    uint64_t gap_ns = predictor->arrivals ? now_ns - predictor->last_ns : 0;
    predictor->gaps_ns[predictor->arrivals++ % BURST_WINDOW_MAX] = (double)gap_ns;
    predictor->last_ns = now_ns;
    if (predictor->arrivals % BURST_WINDOW_MIN != 0)
        return predictor->is_on;
    uint64_t known = min_u64(predictor->arrivals, BURST_WINDOW_MAX);
    for (unsigned window = BURST_WINDOW_MIN; window <= known; window *= 2)
        if (predict_from(predictor, window))
            break;
    return predictor->is_on;
}
