/*
 * The call that holds some disks still, complete as of one instant, until its caller has finished.
 * The steps are in export/freeze_state.h. An export that belongs to a freeze is neither released
 * nor closed: whatever needs that makes the freeze fail and thaw first.
 */
#pragma once

#include "control/server.h"
#include "service/export/exports.h"

struct freezes {
    struct runtime *runtime;
    struct exports *exports;
    struct control_server *control;
    struct list list;
};

void freezes_init(struct freezes *freezes, struct exports *exports, struct control_server *control);
/* Begins what the call asks for, or refuses it. */
void freeze_advance_call(struct freezes *freezes, struct call *call);
void freezes_advance(struct freezes *freezes);
/* The export belongs to this call's freeze, which has not finished draining. */
bool freeze_awaits_drain(const struct export *export, const struct call *call);
