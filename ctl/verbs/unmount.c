/* `unmount` undoes `mount`. It leaves alone whatever else is mounted on the directory. */
#include "verbs/verbs.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include "access/volume.h"
#include "common/memory.h"

static bool is_on_our_loop(const struct volume *volume)
{
    char backing[PATH_MAX + 1] = "";
    struct statx status = {0};
    statx(AT_FDCWD, volume->directory, AT_STATX_DONT_SYNC, 0, &status);
    char *path = must_format("/sys/dev/block/%u:%u/loop/backing_file", status.stx_dev_major,
                             status.stx_dev_minor);
    FILE *file = fopen(path, "re");
    size_t length = file ? fread(backing, 1, PATH_MAX, file) : 0;
    if (file)
        fclose(file);
    free(path);
    return length == strlen(volume->disk) + 1 && strncmp(backing, volume->disk, length - 1) == 0;
}

static bool is_our_fuse(const struct volume *volume)
{
    FILE *mounts = setmntent("/proc/self/mounts", "re");
    bool is_ours = false;
    for (const struct mntent *entry; mounts && (entry = getmntent(mounts));)
        if (strcmp(entry->mnt_dir, volume->directory) == 0)
            is_ours = strcmp(entry->mnt_type, "fuse.nbdcache") == 0;
    if (mounts)
        endmntent(mounts);
    return is_ours;
}

static int unmount_volume(const struct arguments *arguments, struct volume *volume)
{
    (void)arguments;
    int result = is_on_our_loop(volume) && umount(volume->directory) < 0 ? -errno : 0;
    if (result == 0 && !is_our_fuse(volume))
        return error_set(&volume->error, -EINVAL, "no volume is mounted on %s", volume->directory);
    result = result ?: volume_hide_disk(volume);
    return result < 0 ? error_set(&volume->error, result,
                                  "cannot unmount %s: %s; stop what uses it, and try again",
                                  volume->directory, strerror(-result))
                      : 0;
}

int run_unmount(const struct arguments *arguments)
{
    return run_on_volume(arguments, unmount_volume);
}
