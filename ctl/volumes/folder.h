/*
 * What the plugin keeps of a volume, all of it in DIRECTORY/NAME:
 *
 *   volume.json  its stage and options. A folder without this record is not ours, and is left
 * alone. disk.raw     the image. mnt/         where its file system is mounted. Containers get
 * mnt/data, which has no lost+found. users.json   how often each caller has mounted it. It means
 * nothing once the volume is unmounted, so a reboot leaves no stale count.
 */
#pragma once

#include "access/volume.h"

enum stage {
    STAGE_ABSENT,
    STAGE_FOREIGN,
    STAGE_CREATING, /* no container has had it yet */
    STAGE_READY,
    STAGE_REMOVING,
};

struct folder {
    char *path, *image, *data;
    json_t *record;
    enum stage stage;
    struct volume volume; /* its error is that of every function here */
};

/*
 * Waits until nobody else changes this volume, and gives a descriptor that holds the lock. Only
 * reading needs no lock.
 */
int folder_lock(const char *directory, const char *name, struct error *error);
void folder_open(struct folder *folder, const char *directory, const char *name);
void folder_close(struct folder *folder);
/* Makes the folder with its record, at STAGE_CREATING. */
int folder_create(struct folder *folder, json_t *options);
/* Makes the image, which must not exist, with a file system. Nothing else is ever formatted. */
int folder_make_image(struct folder *folder, uint64_t size_bytes);
int folder_set_stage(struct folder *folder, enum stage stage);
/* Deletes the files named above, unless a program has the image locked. */
int folder_delete(struct folder *folder);

/* Adds `change`, which may be 0, to a caller's count. Gives the sum of all, or a negative errno. */
int folder_count_user(struct folder *folder, const char *id, int change);
void folder_forget_users(struct folder *folder);
