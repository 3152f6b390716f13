#include "disk/cache/mounts.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/magic.h>
#include <mntent.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/memory.h"
#include "common/paths.h"

/* A loop of links must end. */
#define RESOLVE_STEPS_MAX 256

static void replace(char **text, char *replacement)
{
    free(*text);
    *text = replacement;
}

/* Follows a dangling link, or else moves the last name of `head` to the front of `tail`. */
static void step_toward_existing(char **head, char **tail)
{
    char target[PATH_MAX] = "", *directory = path_directory(*head);
    if (readlink(*head, target, sizeof(target) - 1) > 0) {
        replace(head, path_absolute(directory, target));
        free(directory);
    } else {
        replace(tail, must_format("%s%s", strrchr(*head, '/') ?: "", *tail));
        replace(head, directory);
    }
}

char *path_resolve(const char *path)
{
    char *head = path_absolute(NULL, path), *tail = must_strdup(""), *existing = NULL;
    for (int step = 0; step < RESOLVE_STEPS_MAX && !(existing = realpath(head, NULL)); step++)
        step_toward_existing(&head, &tail);
    const char *start = existing ?: head;
    char *resolved = must_format("%s%s", strcmp(start, "/") == 0 && tail[0] ? "" : start, tail);
    free(existing);
    free(head);
    free(tail);
    return resolved;
}

bool path_is_within(const char *path, const char *directory)
{
    size_t length = strcmp(directory, "/") == 0 ? 0 : strlen(directory);
    return strncmp(path, directory, length) == 0 && (path[length] == '/' || path[length] == '\0');
}

bool is_mount_point(const char *path)
{
    struct statx status;
    struct statfs file_system;
    if (strcmp(path, "/") == 0)
        return true;
    if (statx(AT_FDCWD, path, 0, 0, &status) < 0 ||
        (statfs(path, &file_system) == 0 && file_system.f_type == AUTOFS_SUPER_MAGIC))
        return false;
    if (status.stx_attributes_mask & STATX_ATTR_MOUNT_ROOT)
        return status.stx_attributes & STATX_ATTR_MOUNT_ROOT;
    /* Kernels before 5.8 do not say, and this misses a bind mount within one file system. */
    struct statx above;
    char *parent = path_directory(path);
    int result = statx(AT_FDCWD, parent, 0, 0, &above);
    free(parent);
    return result == 0 && (above.stx_dev_major != status.stx_dev_major ||
                           above.stx_dev_minor != status.stx_dev_minor);
}

char *mount_point_of(const char *resolved_path)
{
    char *path = must_strdup(resolved_path);
    while (path[0] == '/' && !is_mount_point(path))
        replace(&path, path_directory(path));
    return path;
}

/* Looking at the mount point of a dead server could hang, so those of the network are only
 * compared as they are written. */
static char *listed_mount_point(const struct mntent *entry)
{
    bool is_remote = strchr(entry->mnt_fsname, ':') || strncmp(entry->mnt_fsname, "//", 2) == 0;
    return is_remote ? path_absolute(NULL, entry->mnt_dir) : path_resolve(entry->mnt_dir);
}

char *unmounted_in_fstab(const char *resolved_path)
{
    FILE *table = setmntent("/etc/fstab", "re");
    struct mntent entry;
    char line[2 * PATH_MAX], *found = NULL;
    while (table && !found && getmntent_r(table, &entry, line, sizeof(line))) {
        if (entry.mnt_dir[0] != '/')
            continue;
        found = listed_mount_point(&entry);
        if (!path_is_within(resolved_path, found) || is_mount_point(found))
            replace(&found, NULL);
    }
    if (table)
        endmntent(table);
    return found;
}
