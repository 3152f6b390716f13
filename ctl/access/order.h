/*
 * Gives the daemon an order, shows the progress of any drain that it takes, and prints the outcome.
 */
#pragma once

#include "cli/arguments.h"
#include "control/protocol.h"

/* Gives the exit status. `success` is what to print if the daemon has carried the order out. */
int order_daemon(const struct arguments *arguments, enum control_verb verb, const char *success);

/* The two halves of that, for a verb that has more to say between them. The first always gives an
 * object, which the second releases. `failure` is NULL if the order was carried out. */
int order_send(const struct arguments *arguments, enum control_verb verb, json_t **outcome,
               struct error *error);
int order_report(const struct arguments *arguments, json_t *outcome, const char *failure,
                 const char *success);
