/*
 * An export is one client of the config as the daemon offers it over NBD, whether or not its disk
 * could be opened. It has a goal, which lifecycle.c moves it towards.
 *
 * Each part below is written only by its own module, and the other fields only by export.c. The
 * stages and their chart are in disk.h.
 */
#pragma once

#include "service/export/disk.h"
#include "service/export/freeze_state.h"
#include "service/export/growth.h"
#include "service/export/hold.h"
#include "service/export/lifecycle.h"
#include "service/export/plan.h"
#include "service/export/suspension.h"
#include "service/runtime.h"

#define RETRY_NS (2 * NS_PER_S)
/* A refused disk stays refused until someone acts, and a reload then tries it at once. */
#define REFUSED_RETRY_NS (30 * NS_PER_S)

enum export_goal {
    GOAL_SERVE,
    GOAL_REMOVE,
    GOAL_STOP,
    GOAL_STOP_DIRTY, /* stop without a drain */
};

struct export
{
    struct list link;
    struct runtime *runtime;
    struct client_config config;
    enum export_goal goal;
    struct client *client;             /* from the first open on, also while the disk is released */
    const struct freeze_state *freeze; /* that it belongs to, or NULL */
    bool is_recovering;                /* the disk is left to calls/recover.c */

    int failure; /* of the last try at its goal, with `error` */
    struct error error;
    uint64_t retry_ns;

    struct export_disk disk;
    struct frontend frontend;
    struct export_plan plan;
    struct growth growth;
    struct hold hold;
    struct lifecycle lifecycle;
    struct suspension suspension;
};

static inline struct export *export_of(struct list *node)
{
    return CONTAINER_OF(node, struct export, link);
}

/* For a zeroed export. It leaves the parts alone. */
void export_init(struct export *export, struct runtime *runtime,
                 const struct client_config *config);
void export_set_config(struct export *export, const struct client_config *config);
/* Also makes it try again at once. */
void export_set_goal(struct export *export, enum export_goal goal);
void export_set_client(struct export *export, struct client *client);
void export_set_freeze(struct export *export, const struct freeze_state *freeze);
void export_set_recovering(struct export *export, bool is_recovering);

/* Also sets the time of the next try. A failure that repeats is logged once. */
void export_fail(struct export *export, int result, const char *text);
void export_clear_failure(struct export *export);
/* Clears the failure, and the pause before the next try. */
void export_start_afresh(struct export *export);

bool export_is_online(const struct export *export);
/* Some are connected, or are on their way back after a restart. */
bool export_has_guests(const struct export *export);
/* It is not online yet, but its disk is being opened, or is missing and still waited for. */
bool export_is_expected(const struct export *export);
/* It listens, and leaves its disk alone until a connection or a call needs it. */
bool export_awaits_demand(const struct export *export);
/* It has reached its goal, or has failed to. */
bool export_is_settled(const struct export *export);
/* The config names another disk than the one that was opened last. */
bool export_is_stale(const struct export *export);
/* It is to be stopped, removed, or given the other disk that the config names. */
bool export_is_leaving(const struct export *export);

/* The cache's client of this name, or NULL. The disk need never have opened. */
struct client *export_remembered_client(const struct export *export);
uint64_t export_dirty_bytes(const struct export *export);
/* False, with the error untouched, unless its disk has lost writes. The disk may be closed. */
bool export_describe_loss(const struct export *export, struct error *error);

/* A freeze keeps its disk open and claimed. */
bool export_is_pinned(const struct export *export);
/* The instant of its freeze has passed, so a drain would have to wait for the thaw. */
bool export_must_not_drain(const struct export *export);
bool export_is_frozen(const struct export *export);
/* Its freeze is about to end, so a call should wait and not fail. The export may be NULL. */
bool export_is_thawing(const struct export *export);
