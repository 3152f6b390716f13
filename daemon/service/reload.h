/*
 * Reads the config again on a thread, and applies all of it that can change while the daemon runs.
 * A config that does not load changes nothing. Reloads that are asked for meanwhile are served
 * together by the next one. A preview reads the config in the same way, and applies nothing.
 */
#pragma once

#include <jansson.h>

#include "config/config.h"
#include "device/workers.h"

struct service;

/* The last reload, or the last preview. */
struct reload_outcome {
    bool was_refused;
    struct error error; /* empty if all was applied */
    json_t *effects;    /* its "changes" and "guests"; NULL if it was refused */
    uint64_t wanted, begun, ended;
};

struct reload {
    struct workers *thread;
    struct job job;
    struct config *loaded;
    struct error load_error;
    struct reload_outcome real, preview;
    struct reload_outcome *current; /* the one of those that the thread works for */
};

/* Gives a number. The reload is over once `ended` has reached it. */
uint64_t reload_ask(struct reload *reload);
uint64_t reload_ask_for_preview(struct reload *reload);
void reload_destroy(struct reload *reload);
void reload_advance(struct service *service);
