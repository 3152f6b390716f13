#include "engine/op/op.h"

void op_resume(struct op *op, int result)
{
    if (result < 0 && op->result == 0)
        op->result = result;
    if (!op->client->engine->closing)
        op->step(op);
}

static void resume_task(struct task *task)
{
    op_resume(CONTAINER_OF(task, struct op, task), 0);
}

static void resume_waiter(struct waiter *waiter, int result)
{
    op_resume(CONTAINER_OF(waiter, struct op, waiter), result);
}

void op_init(struct op *op, struct client *client, const struct op_driver *driver)
{
    *op = (struct op){.client = client, .driver = driver, .waiter.wake = resume_waiter};
    task_init(&op->task, resume_task);
    list_init(&op->waiter.link);
}

void op_yield(struct op *op, op_step *step)
{
    op->step = step;
    loop_defer(op->client->engine->loop, &op->task);
}

struct waiter *op_waiter(struct op *op, op_step *step)
{
    op->step = step;
    op->waiter.mark = 0;
    return &op->waiter;
}
