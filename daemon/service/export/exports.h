/*
 * The daemon's exports, in the order in which they were added. An export is freed once its stage is
 * STAGE_GONE, so nothing may keep a pointer to it across turns of the loop, except a freeze.
 */
#pragma once

#include "service/export/export.h"

struct exports {
    struct runtime *runtime;
    struct epochs *epochs;
    struct list list;
    unsigned orphans_made; /* removed exports whose dirty data stayed in the cache */
};

void exports_init(struct exports *exports, struct runtime *runtime, struct epochs *epochs);
/* Only when every disk is closed. */
void exports_destroy(struct exports *exports);
struct export *exports_add(struct exports *exports, const struct client_config *config);
/* For a client that only the cache remembers. It is forgotten, unless it has dirty data. */
void exports_add_unlisted(struct exports *exports, const char *name);
struct export *exports_find(const struct exports *exports, const char *name);
/* For a name that was not found. */
void exports_describe_unknown(const struct exports *exports, const char *name, struct error *error);
/* Lets each take its next step. Gives the next time at which one has work, or LOOP_NEVER. */
uint64_t exports_advance(struct exports *exports, uint64_t now_ns);
bool exports_are_settled(const struct exports *exports);
void exports_reset_orphans(struct exports *exports);

/* These two are the epochs' callbacks, and their context is a struct exports. */
void exports_fill_plan_input(void *context, struct plan_input *input);
void exports_apply_plans(void *context, const struct plan_input *input);
