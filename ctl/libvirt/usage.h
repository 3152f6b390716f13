/*
 * Asks libvirt how a domain uses a client that `attach` has made. The checks pass for any other
 * client, and if libvirt cannot be asked or no longer knows the domain.
 */
#pragma once

#include "cli/arguments.h"
#include "common/error.h"

/* Fails if the domain's next start needs the client. */
int check_domain_can_spare(const struct arguments *arguments, const char *client,
                           struct error *error);
/* Fails if the domain runs on the client's image itself, so that the daemon sees no guest. */
int check_domain_keeps_off_image(const struct arguments *arguments, const char *client,
                                 struct error *error);
