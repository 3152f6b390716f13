/* The call that lets go of a disk now. It checks for obstacles, and export/hold.c does the work. */
#pragma once

#include "control/server.h"
#include "service/export/exports.h"

void release_advance_call(struct exports *exports, struct call *call);
