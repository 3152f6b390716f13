/* Lists who is connected, so that nbdcachectl can name those whom a stop or a reload cuts off. */
#pragma once

#include "service/export/exports.h"

/*
 * Gives an array with an object for each process or host at each client. With a config, it lists
 * only those that would lose their connection if that config were applied.
 */
json_t *guests_describe(const struct exports *exports, const struct config *wanted);
