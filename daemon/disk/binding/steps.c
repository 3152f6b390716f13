#include "disk/binding/steps.h"

static void take_step(struct binding *binding)
{
    if (!binding->cache->is_closing)
        binding->step(binding);
}

static void job_ended(struct job *job)
{
    binding_of(job)->watch.is_borrowed = false;
    take_step(binding_of(job));
}

static void wait_ended(struct waiter *waiter, int result)
{
    struct binding *binding = CONTAINER_OF(waiter, struct binding, waiter);
    binding->step_result = result;
    /* By way of the loop, as the step may close the guard or the watch that woke it. */
    loop_defer(&binding->cache->real->loop, &binding->task);
}

static void task_is_due(struct task *task)
{
    take_step(CONTAINER_OF(task, struct binding, task));
}

void binding_enter(struct binding *binding, enum binding_state state)
{
    INVARIANT((state == BINDING_CLOSED) == (binding->guard == NULL));
    INVARIANT(binding->state != BINDING_CLOSED || state == BINDING_OPEN);
    binding->state = state;
}

void binding_begin(struct binding *binding, client_callback *done, void *context)
{
    binding->done = done;
    binding->context = context;
    binding->result = 0;
    task_init(&binding->task, task_is_due);
    if (!binding->workers)
        binding->workers = workers_new(binding->cache->real, 1);
}

void binding_run_off_loop(struct binding *binding, void (*run)(struct job *), binding_step *then)
{
    binding->step = then;
    binding->watch.is_borrowed = true;
    binding->job = (struct job){.run = run, .done = job_ended};
    workers_submit(binding->workers, &binding->job);
}

struct waiter *binding_waiter(struct binding *binding, binding_step *then)
{
    binding->step = then;
    binding->waiter = (struct waiter){.wake = wait_ended};
    return &binding->waiter;
}

void binding_step_after(struct binding *binding, uint64_t delay_ns, binding_step *then)
{
    struct loop *loop = &binding->cache->real->loop;
    binding->step = then;
    loop_schedule(loop, &binding->task, loop_now(loop) + delay_ns);
}

void binding_finish(struct binding *binding)
{
    if (binding->state == BINDING_CLOSED) {
        workers_free(binding->workers);
        binding->workers = NULL;
    }
    binding->done(binding->context, binding->result);
}

void binding_let_go(struct binding *binding)
{
    if (!guard_is_idle(binding->guard) || !watch_stop(&binding->watch) ||
        !binding->backing.kind->rest(binding->guard->disk, false)) {
        binding_step_after(binding, NS_PER_MS, binding_let_go);
        return;
    }
    binding->guard->device.close(&binding->guard->device);
    binding->guard = NULL;
    binding->client = NULL;
    binding->is_frozen = false;
    binding_enter(binding, BINDING_CLOSED);
    binding_finish(binding);
}
