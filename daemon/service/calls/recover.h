/*
 * The call that recovers one refused or orphaned client while the others are served.
 *
 *   JUDGING  --advance_judging--> CLOSING, or the call is refused
 *   CLOSING  --begin_work-------> WORKING, or RESUMING if there is nothing to do
 *   WORKING  --worked-----------> RESUMING
 *   RESUMING --advance----------> the call is answered
 *
 * While it is closing or working, the recovery has the client's disk to itself.
 */
#pragma once

#include "control/server.h"
#include "service/export/exports.h"

struct recoveries {
    struct runtime *runtime;
    struct exports *exports;
    struct control_server *control;
    struct list list;
};

void recoveries_init(struct recoveries *recoveries, struct exports *exports,
                     struct control_server *control);
/* Begins what the call asks for, or refuses it. */
void recover_advance_call(struct recoveries *recoveries, struct call *call);
void recoveries_advance(struct recoveries *recoveries);
/* Whether one of them has this client's disk to itself. */
bool recoveries_include(const struct recoveries *recoveries, const char *name);
