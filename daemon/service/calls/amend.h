/*
 * Answers `add` and `remove`. Each changes one client of the config that is in force, and does not
 * read the administrator's file, so edits that wait for a reload go on waiting.
 *
 * The daemon makes the change first, and sends "ready". The caller then writes or deletes the
 * client's file, and sends a line end. The file decides: however the caller ends, the change stays
 * if the file agrees with it, and is undone if not. One amendment runs at a time, and never during
 * a reload or a restart.
 */
#pragma once

#include "config/config.h"
#include "control/server.h"
#include "device/workers.h"

struct service;

enum amendment_step {
    AMENDMENT_NONE,
    AMENDMENT_READING, /* the draft of a client's file, on a thread */
    AMENDMENT_APPLYING,
    AMENDMENT_READY,
    AMENDMENT_UNDOING,
};

struct amendment {
    enum amendment_step step;
    enum control_verb verb;
    char name[CLIENT_NAME_MAX + 1];
    struct config *other; /* the one that is not in force: first the new one, then the old */
    struct workers *thread;
    struct job job;
    int result;
    struct error error;
};

void amend_advance_call(struct service *service, struct call *call);
void amend_advance(struct service *service);
/* Answers with the places of the config and of the added clients' files. */
void amend_locate(const struct service *service, struct call *call);
