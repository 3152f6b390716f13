/*
 * Calls in the engine go only downward. These callbacks are how a part tells a higher one that it
 * has something to do. None of them runs a request's next step; that is left to a task of the loop.
 */
#pragma once

#include "engine/core/client.h"

struct wakeups {
    void (*client)(struct client *client);
    void (*client_later)(struct client *client);
    void (*writers)(struct client *client);
    void (*cleaner)(struct client *client);
    void (*cleaner_pressed)(struct client *client);
    void (*cleaner_hurried)(struct client *client);
    void (*freeze)(struct client *client);
    /* A write has begun to wait at the barrier of a freeze. */
    void (*write_held)(struct client *client, const struct waiter *waiter);
    /* The backing disk may no longer hold what the clean blocks do. */
    void (*clean_blocks_stale)(struct client *client);
    /* A cache device has failed or is leaving, or the journal cannot be written. */
    void (*health_changed)(struct engine *engine);
};

/* Its state or its background work may be able to move on. */
static inline void wake_client(struct client *client)
{
    client->engine->wakeups->client(client);
}

/* For background work that the devices have no time for now. */
static inline void wake_client_later(struct client *client)
{
    client->engine->wakeups->client_later(client);
}

/* There may be room for writes that wait, or a shorter pause for those that are throttled. */
static inline void wake_writers(struct client *client)
{
    client->engine->wakeups->writers(client);
}

static inline void wake_cleaner(struct client *client)
{
    client->engine->wakeups->cleaner(client);
}

/* Someone needs the room that this client's dirty blocks take. */
static inline void press_cleaner(struct client *client)
{
    client->engine->wakeups->cleaner_pressed(client);
}

static inline void press_cleaners(struct engine *engine)
{
    LIST_FOR_EACH (node, &engine->clients)
        press_cleaner(client_of(node));
}

/* A writer is held up for lack of room, so the cleaner should stop giving way to guests. */
static inline void hurry_cleaner(struct client *client)
{
    client->engine->wakeups->cleaner_hurried(client);
}

/* A client may be ready to be settled. */
static inline void wake_saved_index(struct engine *engine)
{
    if (engine->map.slots.index_task)
        loop_defer(engine->loop, engine->map.slots.index_task);
}

/* Something that a freeze may wait for has happened. */
static inline void wake_freeze(struct client *client)
{
    client->engine->wakeups->freeze(client);
}
