/*
 * A binding's operation is a chain of steps. A step ends by naming the next one, and what must
 * happen first: a job on the binding's thread, a wait for the guard or the watch, or a delay. Every
 * step runs on the loop, and only one is pending at a time.
 */
#pragma once

#include "disk/binding.h"

typedef void binding_step(struct binding *binding);

static inline struct binding *binding_of(struct job *job)
{
    return CONTAINER_OF(job, struct binding, job);
}

/* The one place where the state changes. */
void binding_enter(struct binding *binding, enum binding_state state);

/* No step is taken once the cache is closing. */
void binding_begin(struct binding *binding, client_callback *done, void *context);
void binding_run_off_loop(struct binding *binding, void (*run)(struct job *), binding_step *then);
/* The step finds the waiter's result in `step_result`. */
struct waiter *binding_waiter(struct binding *binding, binding_step *then);
void binding_step_after(struct binding *binding, uint64_t delay_ns, binding_step *then);
/* Ends the operation with `result`. */
void binding_finish(struct binding *binding);

/* Closes the guard and its disk, once they are at rest, and finishes. */
void binding_let_go(struct binding *binding);
/* With `claims`, `is_final` and `then` set in `publication`. */
void binding_publish(struct binding *binding);
