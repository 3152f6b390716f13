/*
 * Adds and removes clients for good. Each has a file in a folder beside the config, and the running
 * daemon follows at once. With no daemon, the change takes effect at the next start.
 */
#pragma once

#include "cli/arguments.h"
#include "common/error.h"
#include "common/json.h"

struct addition {
    const char *name, *disk;        /* a path or a URI */
    const struct setting *settings; /* "format" is one of them; the last of a key counts */
    size_t setting_count;
    uint64_t create_bytes; /* not 0: create a sparse image, which must not exist yet */
};

/*
 * All or nothing. Gives {"name", "uri", "socket", "backing", "file", "running"}, or NULL with the
 * error set. SIGINT, SIGTERM and SIGHUP make it undo its work, and are held back until it returns.
 */
json_t *added_create(const struct arguments *arguments, const struct addition *addition,
                     struct error *error);
/* Drains, lets go of the disk and forgets the client. It never deletes the disk. */
int added_remove(const struct arguments *arguments, const char *name, bool force,
                 struct error *error);
/*
 * The folder, which need not exist yet. Others may keep their own notes there, not named *.client.
 * The caller frees it. NULL on an error.
 */
char *added_directory(const struct arguments *arguments, struct error *error);
