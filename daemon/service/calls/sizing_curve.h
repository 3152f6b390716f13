/*
 * The call for a client's history and miss-ratio curve. The curve belongs to the planner, so a job
 * copies it on the epoch thread.
 */
#pragma once

#include "control/server.h"
#include "service/export/exports.h"

void sizing_curve_advance_call(struct exports *exports, struct call *call);
