/*
 * A client's file system, mounted on a directory. nbdfuse shows the disk as DIRECTORY/disk, and the
 * file system is mounted over that same directory, so there is no state to keep. An nbdkit stands
 * between nbdfuse and the daemon, because nbdfuse cannot reconnect and the plugin can.
 */
#pragma once

#include "cli/arguments.h"
#include "common/error.h"
#include "common/json.h"

struct volume {
    const char *name;
    char *directory, *disk;
    bool read_only;
    int lock;
    int messages; /* what the last program printed */
    struct error error;
};

enum volume_state {
    VOLUME_UNMOUNTED,
    /* Only nbdfuse is there: a mount was cut short, or another namespace has the file system. */
    VOLUME_HALF_MOUNTED,
    VOLUME_MOUNTED,
};

/* The directory is absolute, and has no symbolic link in it. */
void volume_init(struct volume *volume, const char *name, const char *directory);
void volume_free(struct volume *volume);
enum volume_state volume_state(const struct volume *volume);
/* It formats a blank disk if the arguments have --mkfs, and changes the working directory. */
int volume_mount(const struct arguments *arguments, struct volume *volume);
/* Mounts a volume that is half mounted. */
int volume_mount_again(const struct arguments *arguments, struct volume *volume);
int volume_unmount(const struct arguments *arguments, struct volume *volume);
/* Fetches the client's status, after waiting a moment for its connections to end. */
json_t *volume_await_idle(const struct arguments *arguments, struct volume *volume);
/* It needs no daemon, and sees a mount that has lost its connection. */
int check_not_mounted(const char *run_dir, const char *name, struct error *error);
/* Waits for the program. If that fails, what it printed becomes the volume's error. */
int volume_run_program(struct volume *volume, const char **words);
/* Calls `act` for the directory that the last word names, and gives the exit status. */
int run_on_volume(const struct arguments *arguments,
                  int (*act)(const struct arguments *arguments, struct volume *volume));
