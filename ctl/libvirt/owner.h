/*
 * The note NAME.libvirt, beside the file of the client NAME, says which domain the client was made
 * for. `resize` finds the domain by it, and a second `attach` finds what a killed one left.
 */
#pragma once

#include "cli/arguments.h"
#include "common/json.h"
#include "libvirt/domain.h"

int owner_write(const char *folder, const char *client, const struct domain *domain,
                struct error *error);
/* Gives {"uri", "uuid"}, or NULL if there is no note. */
json_t *owner_read(const char *folder, const char *client);
/* The same, in the folder of the daemon that the arguments name. */
json_t *owner_find(const struct arguments *arguments, const char *client);
void owner_delete(const char *folder, const char *client);
