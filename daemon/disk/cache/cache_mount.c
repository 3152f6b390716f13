#include "disk/cache/cache_mount.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "common/log.h"
#include "common/memory.h"
#include "common/paths.h"
#include "disk/cache/mounts.h"
#include "disk/evidence/identity.h"

/* In its file, a note is these two texts with a newline between them. */
struct mount_note {
    char identity[DISK_MARK_MAX + 1]; /* of the directory at the top of the mount */
    char mount_point[PATH_MAX];
};

static char *note_path_of(const char *state_dir, const char *path)
{
    return must_format("%s/%016" PRIx64 ".mount", state_dir,
                       (uint64_t)XXH3_64bits(path, strlen(path)));
}

static bool read_note(const char *note_path, struct mount_note *note)
{
    *note = (struct mount_note){0};
    FILE *stream = fopen(note_path, "re");
    if (!stream)
        return false;
    bool is_whole = fgets(note->identity, sizeof(note->identity), stream) &&
                    fread(note->mount_point, 1, sizeof(note->mount_point) - 1, stream) > 0;
    fclose(stream);
    note->identity[strcspn(note->identity, "\n")] = '\0';
    return is_whole && note->mount_point[0] == '/';
}

static int write_note(const char *note_path, const struct mount_note *note)
{
    char *draft = must_format("%s.new", note_path);
    int fd = open(draft, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    bool is_written = fd >= 0 && dprintf(fd, "%s\n%s", note->identity, note->mount_point) > 0 &&
                      fsync(fd) == 0 && rename(draft, note_path) == 0;
    int result = is_written ? sync_directory_of(note_path) : -errno;
    if (fd >= 0)
        close(fd);
    if (!is_written)
        unlink(draft);
    free(draft);
    return result;
}

static void identify_mount(const char *mount_point, char identity[DISK_MARK_MAX + 1])
{
    struct file top = {.buffered = open(mount_point, O_RDONLY | O_NONBLOCK | O_CLOEXEC)};
    identity[0] = '\0';
    if (top.buffered < 0)
        return;
    identify_file(&top, mount_point, identity);
    close(top.buffered);
}

static bool names_file_system(const char *identity)
{
    char stem[DISK_MARK_MAX + 1];
    identity_in_first_release(identity, stem);
    return strcmp(stem, identity) != 0;
}

/* Gives NULL if the noted mount is in place. */
static const char *mount_trouble(const struct mount_note *note, bool is_missing)
{
    char found[DISK_MARK_MAX + 1];
    identify_mount(note->mount_point, found);
    /* A service's sandbox makes mount points of directories that are plain ones outside it. */
    if (strcmp(note->mount_point, "/") == 0 ||
        (strcmp(found, note->identity) == 0 && identity_is_strong(found)))
        return NULL;
    if (!is_mount_point(note->mount_point))
        return "is not mounted";
    /* A bind mount succeeds even if its source is not mounted. A tmpfs is new at every boot. */
    if (is_missing && names_file_system(note->identity) && strcmp(found, note->identity) != 0)
        return "is not mounted; something else is mounted there";
    return NULL;
}

static int check_note(const char *note_path, const char *path, const char *resolved,
                      bool is_missing, struct error *error)
{
    struct mount_note note;
    /* A link that leads to a file elsewhere was changed on purpose. */
    if (!read_note(note_path, &note) ||
        (!is_missing && !path_is_within(resolved, note.mount_point)))
        return 0;
    const char *trouble = mount_trouble(&note, is_missing);
    if (!trouble)
        return 0;
    if (is_missing)
        return error_set(error, -ENOENT,
                         "cache file %s is missing, because its file system at %s %s. Mount it; "
                         "or, if it is gone for good, delete %s or start once with --force-format",
                         path, note.mount_point, trouble, note_path);
    return error_set(error, -ENOENT,
                     "the file system of cache file %s at %s %s, and the file that lies under "
                     "the mount point may be an older cache. Mount it; or, if you moved the cache "
                     "to this place, delete %s",
                     path, note.mount_point, trouble, note_path);
}

static int check_fstab(const char *path, const char *resolved, struct error *error)
{
    char *mount_point = unmounted_in_fstab(resolved);
    if (!mount_point)
        return 0;
    error_set(error, 0,
              "cache file %s is missing, and %s, which /etc/fstab lists, is not mounted. Mount it; "
              "or, if it is gone for good, take it out of /etc/fstab or start once with "
              "--force-format",
              path, mount_point);
    free(mount_point);
    return -ENOENT;
}

int cache_mount_check(const char *state_dir, const char *path, bool may_replace,
                      struct error *error)
{
    struct stat status;
    bool exists = stat(path, &status) == 0;
    if (exists ? !S_ISREG(status.st_mode) : errno == EACCES)
        return 0;
    /* An empty file is what a bind mount of one file leaves behind. */
    bool is_missing = !exists || status.st_size == 0;
    if (is_missing && may_replace)
        return 0;
    char *note_path = note_path_of(state_dir, path), *resolved = path_resolve(path);
    int result = check_note(note_path, path, resolved, is_missing, error);
    if (result == 0 && is_missing)
        result = check_fstab(path, resolved, error);
    free(resolved);
    free(note_path);
    return result;
}

void cache_mount_note(const char *state_dir, const char *path)
{
    struct mount_note note = {0}, before;
    char *note_path = note_path_of(state_dir, path), *resolved = path_resolve(path);
    char *mount_point = mount_point_of(resolved);
    snprintf(note.mount_point, sizeof(note.mount_point), "%s", mount_point);
    identify_mount(mount_point, note.identity);
    bool is_current = read_note(note_path, &before) &&
                      strcmp(before.identity, note.identity) == 0 &&
                      strcmp(before.mount_point, note.mount_point) == 0;
    int result = is_current ? 0 : make_directories(state_dir, 0700) ?: write_note(note_path, &note);
    if (result < 0)
        log_warning("cannot write %s: %s; a start while %s is not mounted may make a second cache",
                    note_path, strerror(-result), mount_point);
    free(mount_point);
    free(resolved);
    free(note_path);
}
