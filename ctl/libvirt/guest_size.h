/* Tells the guest of an attached, running domain that its disk has grown. */
#pragma once

#include "cli/arguments.h"
#include "common/error.h"
#include "common/json.h"

/* Whether `attach` made this client. It does not need virsh. */
bool client_has_domain(const struct arguments *arguments, const char *client);
/*
 * Adds "domain", "target" and "guest_told" to the outcome of a resize, if a running domain uses the
 * client. If the guest could not be told, the error says what to run.
 */
int tell_guest_size(const struct arguments *arguments, json_t *outcome, struct error *error);
