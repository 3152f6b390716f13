/*
 * ARC (Megiddo and Modha, 2003) and its clock form CAR (Bansal and Modha, 2004). Probation is
 * their T1 and main their T2. The cache size c is what the client holds, as its share moves.
 */
#include "engine/private.h"

static void insert(struct client *client, slot_id id)
{
    struct eviction_state *state = &client->eviction;
    struct ghosts *once = &state->ghosts[QUEUE_PROBATION], *twice = &state->ghosts[QUEUE_MAIN];
    uint64_t block = slot_of(client, id)->block, size = client->used;
    enum queue_kind kind = QUEUE_MAIN;
    if (ghosts_take(once, block)) {
        uint64_t step = max_u64(1, twice->count / (once->count + 1));
        state->probation_target = min_u64(size, state->probation_target + step);
    } else if (ghosts_take(twice, block)) {
        uint64_t step = max_u64(1, once->count / (twice->count + 1));
        state->probation_target -= min_u64(step, state->probation_target);
    } else {
        kind = QUEUE_PROBATION;
    }
    queue_push(client, kind, id);
    ghosts_trim(once, size - state->queues[QUEUE_PROBATION].count);
    ghosts_trim(twice, size - min_u64(size, once->count));
}

static slot_id leave(struct client *client, enum queue_kind kind)
{
    slot_id id = client->eviction.queues[kind].coldest;
    ghosts_add(&client->eviction.ghosts[kind], slot_of(client, id)->block);
    return id;
}

static enum queue_kind queue_to_shrink(const struct eviction_state *state, uint64_t threshold)
{
    bool probation_is_long = state->queues[QUEUE_PROBATION].count >= threshold;
    return probation_is_long || state->queues[QUEUE_MAIN].count == 0 ? QUEUE_PROBATION : QUEUE_MAIN;
}

static slot_id arc_victim(struct client *client)
{
    return leave(client, queue_to_shrink(&client->eviction, client->eviction.probation_target + 1));
}

static void arc_touch(struct client *client, slot_id id)
{
    slot_of(client, id)->last_use = client->engine->clock;
    queue_move(client, QUEUE_MAIN, id);
}

static slot_id car_victim(struct client *client)
{
    struct eviction_state *state = &client->eviction;
    for (;;) {
        enum queue_kind kind = queue_to_shrink(state, max_u64(1, state->probation_target));
        slot_id id = state->queues[kind].coldest;
        if (slot_of(client, id)->uses == 0 || !eviction_may_spare(state))
            return leave(client, kind);
        slot_of(client, id)->uses = 0;
        arc_touch(client, id);
    }
}

static void car_touch(struct client *client, slot_id id)
{
    slot_of(client, id)->uses = 1;
}

const struct eviction_policy eviction_arc = {insert, arc_touch, arc_victim};
const struct eviction_policy eviction_car = {insert, car_touch, car_victim};
