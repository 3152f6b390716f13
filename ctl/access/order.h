/*
 * Gives the daemon an order, shows the progress of any drain that it takes, and prints the outcome.
 */
#pragma once

#include "cli/arguments.h"
#include "control/protocol.h"

/* Gives the exit status. `success` is what to print if the daemon has carried the order out. */
int order_daemon(const struct arguments *arguments, enum control_verb verb, const char *success);
