#include "engine/core/client.h"

#define BIT(state) (1U << (state))

static const unsigned next_states[] = {
    [CLIENT_DETACHED] = BIT(CLIENT_SERVING) | BIT(CLIENT_FORGETTING),
    [CLIENT_SERVING] = BIT(CLIENT_DRAINING) | BIT(CLIENT_DETACHING),
    [CLIENT_DRAINING] = BIT(CLIENT_DRAIN_SYNCING) | BIT(CLIENT_SERVING) | BIT(CLIENT_DETACHING),
    [CLIENT_DRAIN_SYNCING] = BIT(CLIENT_SERVING) | BIT(CLIENT_DETACHING),
    /* Only the crash sweep skips the sync, when it breaks that rule. */
    [CLIENT_DETACHING] = BIT(CLIENT_DETACH_SYNCING) | BIT(CLIENT_DETACHED),
    [CLIENT_DETACH_SYNCING] = BIT(CLIENT_DETACHED),
    [CLIENT_FORGETTING] = BIT(CLIENT_FORGOTTEN) | BIT(CLIENT_DETACHED),
    [CLIENT_FORGOTTEN] = 0,
};

void client_enter(struct client *client, enum client_state state)
{
    INVARIANT(next_states[client->state] & BIT(state));
    INVARIANT((client->backing != NULL) ==
              (state >= CLIENT_SERVING && state <= CLIENT_DETACH_SYNCING));
    client->state = state;
}
