#include "device/sim_loop.h"

static uint64_t sim_now(struct loop *loop)
{
    return CONTAINER_OF(loop, struct sim_loop, loop)->now_ns;
}

static void sim_turn(struct loop *loop)
{
    struct sim_loop *sim = CONTAINER_OF(loop, struct sim_loop, loop);
    uint64_t due_ns = loop_next_due(loop);
    INVARIANT(due_ns != LOOP_NEVER);
    sim->turns_at_this_time = due_ns > sim->now_ns ? 0 : sim->turns_at_this_time + 1;
    INVARIANT(sim->turns_at_this_time != sim->spin_limit || !sim->spin_limit);
    sim->now_ns = max_u64(sim->now_ns, due_ns);
    loop_run_tasks(loop);
    if (sim->after_turn)
        sim->after_turn(sim);
}

void sim_loop_init(struct sim_loop *sim)
{
    *sim = (struct sim_loop){0};
    loop_init(&sim->loop, sim_now, sim_turn);
}

void sim_loop_run_until(struct sim_loop *sim, uint64_t time_ns)
{
    while (loop_next_due(&sim->loop) <= time_ns)
        sim_turn(&sim->loop);
    sim->now_ns = max_u64(sim->now_ns, time_ns);
}

uint64_t sim_channels_serve(struct sim_channels *channels, uint64_t now_ns, uint64_t service_ns)
{
    uint64_t *first = channels->free_ns;
    for (unsigned i = 1; i < channels->count; i++)
        first = channels->free_ns[i] < *first ? &channels->free_ns[i] : first;
    *first = max_u64(*first, now_ns) + service_ns;
    return *first;
}
