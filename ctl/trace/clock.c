#include "trace/clock.h"

#include <inttypes.h>

#include "common/log.h"

#define MINUTE_NS ((int64_t)(60 * NS_PER_S))
#define DAY_NS (MINUTE_NS * 60 * 24)
/* This is longer than the public traces, and shorter than 2^32 milliseconds. */
#define JUMP_DAYS 40

static int64_t step_from(const struct trace_clock *clock, uint64_t origin_ns, uint64_t stamp_ns)
{
    return (int64_t)(stamp_ns - origin_ns - clock->now_ns);
}

static bool is_within(int64_t step_ns, int64_t most_ns)
{
    return step_ns >= -most_ns && step_ns <= most_ns;
}

/* After a few wrapped timestamps the former clock goes on, and then no time is lost. */
static void change_origin(struct trace_clock *clock, uint64_t stamp_ns)
{
    uint64_t former_ns = clock->former_origin_ns;
    clock->former_origin_ns = clock->origin_ns;
    clock->origin_ns = is_within(step_from(clock, former_ns, stamp_ns), DAY_NS)
                           ? former_ns
                           : stamp_ns - clock->now_ns;
}

uint64_t trace_clock_advance(struct trace_clock *clock, uint64_t stamp_ns, uint64_t line)
{
    if (!clock->has_started)
        clock->origin_ns = clock->former_origin_ns = stamp_ns;
    clock->has_started = true;
    bool jumps = !is_within(step_from(clock, clock->origin_ns, stamp_ns), JUMP_DAYS * DAY_NS);
    if (jumps) {
        change_origin(clock, stamp_ns);
        clock->first_jump_line = clock->first_jump_line ?: line;
    }
    int64_t step_ns = step_from(clock, clock->origin_ns, stamp_ns);
    if (step_ns > 0)
        clock->now_ns = min_u64(clock->now_ns + (uint64_t)step_ns, INT64_MAX / 2);
    else if (step_ns < -MINUTE_NS && !clock->first_jump_line)
        clock->first_late_line = clock->first_late_line ?: line;
    return clock->now_ns;
}

void trace_clock_warn(const struct trace_clock *clock, const char *path)
{
    if (clock->first_jump_line)
        log_warning("%s:%" PRIu64 ": The time jumps by more than %d days. Such jumps are taken for "
                    "a clock that wrapped or was set, and add nothing to the trace's length.",
                    path, clock->first_jump_line, JUMP_DAYS);
    if (clock->first_late_line)
        log_warning("%s:%" PRIu64 ": The time goes back by more than a minute. Such rows are given "
                    "the latest time so far. If that is wrong, sort the trace by time.",
                    path, clock->first_late_line);
}
