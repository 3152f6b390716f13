#include "policy/curves/solver.h"

#include <stdlib.h>

#include "common/memory.h"

/* The best way found to give the curves so far a total size within one band. */
struct choice {
    uint64_t size;
    double value;
    uint16_t before, step;
    bool exists;
};

static void offer(struct choice *band, struct choice choice)
{
    if (!band->exists || choice.value > band->value ||
        (choice.value == band->value && choice.size < band->size))
        *band = choice;
}

/* Of steps that lie closer than half a band only the last is tried, which bounds the work. */
static bool is_worth_trying(const struct curve *curve, size_t step, uint64_t band_size)
{
    uint64_t grain = band_size / 2 + 1;
    return step == 0 || step + 1 == curve->count ||
           curve->steps[step].size / grain != curve->steps[step + 1].size / grain;
}

static void extend(const struct choice *from, struct choice *to, const struct curve *curve,
                   uint64_t room, uint64_t band_size)
{
    uint16_t steps[DISTANCE_BUCKETS + 1];
    size_t step_count = 0;
    for (size_t step = 0; step < curve->count; step++)
        if (is_worth_trying(curve, step, band_size))
            steps[step_count++] = (uint16_t)step;
    double best_so_far = -1;
    for (uint16_t band = 0; band <= SOLVER_BANDS; band++) {
        if (!from[band].exists || from[band].value <= best_so_far)
            continue;
        best_so_far = from[band].value;
        for (size_t i = 0; i < step_count; i++) {
            const struct step *step = &curve->steps[steps[i]];
            uint64_t size = from[band].size + step->size - curve->steps[0].size;
            if (size > room)
                break;
            offer(&to[div_round_up(size, band_size)],
                  (struct choice){size, from[band].value + step->value, band, steps[i], true});
        }
    }
}

void solve_curves(const struct curve *curves, size_t count, uint64_t capacity, uint64_t *sizes)
{
    uint64_t room = capacity;
    for (size_t i = 0; i < count; i++) {
        INVARIANT(curves[i].steps[0].size <= room);
        room -= curves[i].steps[0].size;
    }
    uint64_t band_size = max_u64(div_round_up(room, SOLVER_BANDS), 1);
    struct choice(*table)[SOLVER_BANDS + 1] = must_calloc(count + 1, sizeof(*table));
    table[0][0].exists = true;
    for (size_t i = 0; i < count; i++)
        extend(table[i], table[i + 1], &curves[i], room, band_size);

    size_t best = 0;
    for (size_t band = 1; band <= SOLVER_BANDS; band++)
        if (table[count][band].exists && table[count][band].value > table[count][best].value)
            best = band;
    for (size_t i = count; i > 0; i--) {
        sizes[i - 1] = curves[i - 1].steps[table[i][best].step].size;
        best = table[i][best].before;
    }
    free(table);
}
