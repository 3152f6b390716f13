/* Holds the result of a callback, for a caller that runs the loop until the result has come. */
#pragma once

#include "common/util.h"

struct outcome {
    bool done;
    int result;
};

static inline void outcome_set(void *outcome, int result)
{
    *(struct outcome *)outcome = (struct outcome){true, result};
}
