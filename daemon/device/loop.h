/*
 * Time and deferred work, as the engine sees them. One thread runs a loop, and every task and IO
 * completion is called from it. Real and simulated loops embed this one.
 */
#pragma once

#include "common/list.h"

#define LOOP_NEVER UINT64_MAX

struct task {
    struct list link;
    uint64_t due_ns;
    void (*run)(struct task *task);
};

struct loop {
    /* Monotonic. */
    uint64_t (*now_ns)(struct loop *loop);
    /* Waits for the next completion or due task, and runs what is ready. Never call it from one. */
    void (*turn)(struct loop *loop);

    struct list ready;
    struct list timers; /* by due time */
};

void task_init(struct task *task, void (*run)(struct task *task));
bool task_is_pending(const struct task *task);
void task_cancel(struct task *task);

/* Runs the task once, after the completions of this turn. A task that defers itself yields. */
void loop_defer(struct loop *loop, struct task *task);
/* Runs the task once at that time, in place of any earlier schedule. */
void loop_schedule(struct loop *loop, struct task *task, uint64_t due_ns);

/* A turn that does not wait. It hands submitted requests to the kernel. */
void loop_poll(struct loop *loop);

static inline uint64_t loop_now(struct loop *loop)
{
    return loop->now_ns(loop);
}

/* For those who implement a loop. */
void loop_init(struct loop *loop, uint64_t (*now_ns)(struct loop *), void (*turn)(struct loop *));
void loop_run_tasks(struct loop *loop);
/* 0 if a task is ready, LOOP_NEVER if there is none at all. */
uint64_t loop_next_due(const struct loop *loop);
