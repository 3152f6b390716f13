/*
 * Reads the config again on a thread, and applies all of it that can change while the daemon runs.
 * A config that does not load changes nothing. Reloads that are asked for meanwhile are served
 * together by the next one.
 */
#pragma once

#include "config/config.h"
#include "device/workers.h"

struct service;

struct reload {
    struct workers *thread;
    struct job job;
    struct config *loaded;
    struct error load_error;
    bool was_refused;
    struct error error; /* empty if all was applied */
    uint64_t wanted, begun, ended;
};

/* Gives a number. The reload is over once `ended` has reached it. */
uint64_t reload_ask(struct reload *reload);
void reload_advance(struct service *service);
