#include "device/loop.h"

static struct task *task_of(struct list *node)
{
    return CONTAINER_OF(node, struct task, link);
}

void task_init(struct task *task, void (*run)(struct task *task))
{
    *task = (struct task){.run = run};
    list_init(&task->link);
}

bool task_is_pending(const struct task *task)
{
    return !list_is_empty(&task->link);
}

void task_cancel(struct task *task)
{
    list_remove(&task->link);
}

void loop_defer(struct loop *loop, struct task *task)
{
    if (task_is_pending(task) && task->due_ns == 0)
        return;
    task_cancel(task);
    task->due_ns = 0;
    list_append(&loop->ready, &task->link);
}

void loop_schedule(struct loop *loop, struct task *task, uint64_t due_ns)
{
    task_cancel(task);
    task->due_ns = max_u64(due_ns, 1);
    struct list *position = loop->timers.next;
    while (position != &loop->timers && task_of(position)->due_ns <= task->due_ns)
        position = position->next;
    list_insert_before(position, &task->link);
}

void loop_init(struct loop *loop, uint64_t (*now_ns)(struct loop *), void (*turn)(struct loop *))
{
    loop->now_ns = now_ns;
    loop->turn = turn;
    list_init(&loop->ready);
    list_init(&loop->timers);
}

void loop_run_tasks(struct loop *loop)
{
    struct list batch;
    list_init(&batch);
    list_splice(&batch, &loop->ready);
    if (!list_is_empty(&loop->timers)) {
        uint64_t now_ns = loop_now(loop);
        while (!list_is_empty(&loop->timers) && task_of(loop->timers.next)->due_ns <= now_ns)
            list_append(&batch, list_pop(&loop->timers));
    }
    for (struct list *node; (node = list_pop(&batch));)
        task_of(node)->run(task_of(node));
}

uint64_t loop_next_due(const struct loop *loop)
{
    if (!list_is_empty(&loop->ready))
        return 0;
    return list_is_empty(&loop->timers) ? LOOP_NEVER : task_of(loop->timers.next)->due_ns;
}

static void do_nothing(struct task *task)
{
    (void)task;
}

void loop_poll(struct loop *loop)
{
    struct task task;
    task_init(&task, do_nothing);
    loop_defer(loop, &task);
    loop->turn(loop);
    task_cancel(&task);
}
