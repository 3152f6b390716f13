/* Follows a plan that names the bins to cache. It drops the others, and then loads these. */
#pragma once

#include "engine/core/client.h"

struct bin_loader *bin_loader_new(struct client *client);
void bin_loader_free(struct bin_loader *loader);
/* Call it before the client takes the plan. It gives the plan with a lasting copy of its bins. */
struct client_plan bins_adopt(struct client *client, const struct client_plan *plan);
/* Call it when the clean blocks are dropped. */
void bins_reload(struct client *client);
void bins_advance(struct client *client);
