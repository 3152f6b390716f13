/*
 * Moves an export towards its goal, one step for each call. The way up is: open the disk, get a
 * plan, go online. The way down is: close the sockets, drain, close the disk and, for a removal,
 * forget the client. In between, hold.c decides when the disk is open.
 *
 * A client with dirty data is never forgotten, and the disk of a frozen export is never taken down.
 */
#pragma once

#include "service/epochs.h"

struct export;

struct lifecycle {
    struct epochs *epochs;
    const struct list *exports; /* all of them, this one included */
    bool drain_is_last;         /* the export was leaving when the running drain began */
    bool has_last_drain;        /* such a drain has ended, so the disk may close */
};

/* Sets up the export's parts, after export_init. */
void lifecycle_init(struct export *export, struct epochs *epochs, const struct list *exports);
void lifecycle_advance(struct export *export);
