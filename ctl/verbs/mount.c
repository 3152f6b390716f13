/*
 * `mount` mounts a client's file system through nbdfuse and a loop device. It puts an nbdkit of its
 * own between nbdfuse and the daemon, because nbdfuse cannot reconnect and the plugin can.
 */
#include "verbs/verbs.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "access/volume.h"
#include "common/child.h"
#include "common/ring/ring.h"
#include "disk/cache/blank.h"
#include "disk/locks.h"
#include "frontend/nbdkit/programs.h"
#include "view/fetch.h"

/* File systems, partition tables and RAID members have their marks this near to an end. */
#define MARKED_BYTES (8 * MIB)

static int start_program(struct volume *volume, const char **words, pid_t *pid)
{
    const char *name = words[0];
    char *path = find_program(name);
    if (volume->messages >= 0)
        close(volume->messages);
    volume->messages = memfd_create("messages", MFD_CLOEXEC);
    int fds[] = {SPAWN_NOTHING, SPAWN_NOTHING, volume->messages, volume->lock};
    words[0] = path;
    int result = path ? spawn_apart(words, fds, ARRAY_LENGTH(fds), pid) : -ENOENT;
    words[0] = name;
    free(path);
    return result < 0
               ? error_set(&volume->error, result, "cannot run %s: %s", name, strerror(-result))
               : 0;
}

static int blame(struct volume *volume, const char *program)
{
    char text[1024] = "";
    ssize_t length = pread(volume->messages, text, sizeof(text) - 1, 0);
    if (length > 0 && text[length - 1] == '\n')
        text[length - 1] = '\0';
    return error_set(&volume->error, -EIO, "%s failed: %s", program,
                     length > 0 ? text : "it gave no reason");
}

static int run_program(struct volume *volume, const char **words)
{
    pid_t pid = 0;
    int status = -1, result = start_program(volume, words, &pid);
    if (result < 0)
        return result;
    waitpid(pid, &status, 0);
    return status == 0 ? 0 : blame(volume, words[0]);
}

/* nbdfuse holds the lock. Two mounts of one file system would destroy it. */
static int lock_volume(struct volume *volume, const char *run_dir)
{
    char *rings = must_format("%s/" RING_DIRECTORY, run_dir),
         *name = must_format("%s.lock", volume->name);
    int directory = open(rings, O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC), result = 0;
    volume->lock = openat(directory, name, O_RDONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (volume->lock < 0)
        result = error_set(&volume->error, -EIO, "cannot make a lock in %s", rings);
    else if (lock_descriptor(volume->lock, volume->read_only, VOLUME_PATIENCE_NS) < 0)
        result = error_set(&volume->error, -EBUSY, "%s is mounted already", volume->name);
    if (directory >= 0)
        close(directory);
    free(rings);
    free(name);
    return result;
}

static bool is_mount_point(const char *path)
{
    struct statx status;
    return statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, 0, &status) == 0 &&
           (status.stx_attributes & STATX_ATTR_MOUNT_ROOT);
}

static int show_disk(struct volume *volume, const char *run_dir)
{
    struct programs programs;
    char *client = must_format("client=%s", volume->name),
         *place = must_format("run_dir=%s", run_dir);
    pid_t pid = 0;
    int result = programs_find(&programs, &volume->error);
    const char *words[] = {
        "nbdfuse",       "-o",       "subtype=nbdcache", volume->disk, "--command",
        programs.nbdkit, "--single", programs.plugin,    client,       place,
        "timeout=3600",  NULL};
    /* nbdfuse starts in the root directory, so that it does not keep the caller's busy. */
    if (result == 0 && chdir("/") == 0)
        result = start_program(volume, words, &pid);
    while (result == 0 && !is_mount_point(volume->directory))
        result = waitpid(pid, NULL, WNOHANG) != 0 ? blame(volume, "nbdfuse")
                                                  : (usleep(VOLUME_POLL_US), 0);
    programs_free(&programs);
    free(client);
    free(place);
    return result;
}

static int scan_disk(struct volume *volume)
{
    struct file file;
    int result = file_open(&file, volume->disk, FILE_READ_ONLY | FILE_NO_DIRECT, &volume->error);
    result = result ?: scan_for_data(&file, MARKED_BYTES);
    file_close(&file);
    return result;
}

/* That no file system is recognised proves nothing: the disk may be damaged, or fail to read. */
static int mount_file_system(struct volume *volume, bool may_format)
{
    const char *disk = volume->disk;
    const char *options = volume->read_only ? "loop,nodev,nosuid,ro" : "loop,nodev,nosuid";
    int found = scan_disk(volume);
    if (found == 0 && !may_format)
        return error_set(&volume->error, -EINVAL, "%s has no file system; --mkfs makes one",
                         volume->name);
    int result = found ? 0 : run_program(volume, (const char *[]){"mkfs.ext4", "-q", disk, NULL});
    result = result
                 ?: run_program(volume, (const char *[]){"mount", "-o", options, disk,
                                                         volume->directory, NULL});
    if (result < 0 && found < 0)
        error_append(&volume->error, "\n", "cannot read %s: %s; 'nbdcachectl status' may say why",
                     volume->name, strerror(-found));
    else if (result < 0 && found && may_format)
        error_append(&volume->error, "\n", "%s holds data, so --mkfs has left it alone",
                     volume->name);
    return result;
}

static int mount_volume(const struct arguments *arguments, struct volume *volume)
{
    if (is_mount_point(volume->directory))
        return error_set(&volume->error, -EBUSY, "something is mounted on %s already",
                         volume->directory);
    json_t *before = fetch_status(arguments, volume->name, &volume->error), *status = NULL;
    const char *run_dir = json_text_at(before, "run_dir");
    volume->read_only = json_is_true(json_object_get(first_client(before), "read_only"));
    int result = before ? lock_volume(volume, run_dir) : -EIO;
    if (result == 0 && !(status = fetch_status(arguments, volume->name, &volume->error)))
        result = -EIO;
    if (result == 0 && !json_says(first_client(status), "state", "online"))
        result = error_set(&volume->error, -EIO, "%s is not online; 'nbdcachectl status' says why",
                           volume->name);
    if (result == 0 && json_count_at(first_client(status), "connections") && !volume->read_only)
        result = error_set(&volume->error, -EBUSY, "%s is in use; stop what is connected to it",
                           volume->name);
    if (result == 0)
        result = show_disk(volume, run_dir);
    if (result == 0 && (result = mount_file_system(volume, arguments->options[OPTION_MKFS])) < 0)
        volume_hide_disk(volume);
    json_decref(before);
    json_decref(status);
    return result;
}

int run_mount(const struct arguments *arguments)
{
    return run_on_volume(arguments, mount_volume);
}
