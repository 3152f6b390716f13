/* A long operation that the engine's caller waits for, such as a drain. */
#pragma once

#include "engine/engine.h"

struct completion {
    client_callback *done;
    void *context;
    int result; /* so far */
};

static inline bool completion_is_pending(const struct completion *completion)
{
    return completion->done != NULL;
}

/* The callback may begin the next operation, so this one is over before it is called. */
static inline void completion_finish(struct completion *completion, int result)
{
    struct completion finished = *completion;
    *completion = (struct completion){0};
    finished.done(finished.context, result);
}
