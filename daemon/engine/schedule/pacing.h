/*
 * Says whether data may move between RAM, SSD and disk now, or has to wait for the guests. These
 * are the constraints of LMST (Tai, 2015, 4.1.2), with response times that are measured and not
 * modelled. Once a move has started, the queues pace it.
 */
#pragma once

#include "engine/core/client.h"

/* A move that has to wait asks again after this time. */
#define PACING_RETRY_NS (50 * NS_PER_MS)

/* One more request would make no client miss its latency target on any SSD. */
bool pacing_suits_ssd(const struct engine *engine);
/* For caching a block that a guest has just missed. */
bool pacing_may_fill(const struct client *client);
/* For writing dirty blocks back. */
bool pacing_may_demote(const struct client *client);
/* For loading blocks ahead of their use. That waits for moves out of RAM and out of the SSD. */
bool pacing_may_promote(const struct client *client, bool is_demoting);
