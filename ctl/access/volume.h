/*
 * A client's file system, mounted on a directory. nbdfuse shows the disk as DIRECTORY/disk, and the
 * file system is mounted over that same directory, so there is no state to keep.
 */
#pragma once

#include "cli/arguments.h"
#include "common/error.h"

#define VOLUME_PATIENCE_NS (3 * NS_PER_S)
#define VOLUME_POLL_US 10000

struct volume {
    const char *name;
    char *directory, *disk;
    bool read_only;
    int lock;
    int messages; /* what the last program printed */
    struct error error;
};

/* Unmounts nbdfuse, once the file system on top of it is gone. */
int volume_hide_disk(const struct volume *volume);
/* Calls `act` for the directory that the last word names, and gives the exit status. */
int run_on_volume(const struct arguments *arguments,
                  int (*act)(const struct arguments *arguments, struct volume *volume));
