/* The verb `resize`, which hands an order to export/growth.h and reports its outcome. */
#pragma once

#include "control/server.h"
#include "service/export/exports.h"

void resize_advance_call(struct exports *exports, struct call *call);
