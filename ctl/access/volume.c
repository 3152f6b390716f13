#include "access/volume.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <mntent.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cli/output.h"
#include "common/child.h"
#include "common/clock.h"
#include "common/ring/ring.h"
#include "disk/cache/blank.h"
#include "disk/locks.h"
#include "frontend/nbdkit/programs.h"
#include "view/fetch.h"

#define DISK_FILE "disk"
#define LOCK_SUFFIX ".lock"
#define VOLUME_PATIENCE_NS (3 * NS_PER_S)
#define VOLUME_POLL_US 10000
#define LINGER_NS NS_PER_S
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

int volume_run_program(struct volume *volume, const char **words)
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
         *name = must_format("%s" LOCK_SUFFIX, volume->name);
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

int check_not_mounted(const char *run_dir, const char *name, struct error *error)
{
    char *path = must_format("%s/" RING_DIRECTORY "/%s" LOCK_SUFFIX, run_dir, name);
    int lock = open(path, O_RDONLY | O_NOFOLLOW | O_CLOEXEC), result = 0;
    if (lock >= 0 && lock_descriptor(lock, false, LINGER_NS) < 0)
        result =
            error_set(error, -EBUSY,
                      "client %s is mounted; unmount it first, or add --force to cut it off", name);
    if (lock >= 0)
        close(lock);
    free(path);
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

/* The kernel frees the loop device a moment after the file system on it is unmounted. */
static int hide_disk(const struct volume *volume)
{
    uint64_t deadline_ns = monotonic_ns() + VOLUME_PATIENCE_NS;
    while (umount(volume->directory) < 0) {
        if (errno != EBUSY || monotonic_ns() > deadline_ns)
            return -errno;
        usleep(VOLUME_POLL_US);
    }
    return 0;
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
    int result =
        found ? 0 : volume_run_program(volume, (const char *[]){"mkfs.ext4", "-q", disk, NULL});
    result = result
                 ?: volume_run_program(volume, (const char *[]){"mount", "-o", options, disk,
                                                                volume->directory, NULL});
    if (result < 0 && found < 0)
        error_append(&volume->error, "\n", "cannot read %s: %s; 'nbdcachectl status' may say why",
                     volume->name, strerror(-found));
    else if (result < 0 && found && may_format)
        error_append(&volume->error, "\n", "%s holds data, so --mkfs has left it alone",
                     volume->name);
    return result;
}

/* The daemon hears of a connection's end a moment after the unmount that ended it. */
json_t *volume_await_idle(const struct arguments *arguments, struct volume *volume)
{
    uint64_t deadline_ns = monotonic_ns() + LINGER_NS;
    for (;; usleep(VOLUME_POLL_US)) {
        json_t *status = fetch_status(arguments, volume->name, &volume->error);
        if (!json_count_at(first_client(status), "connections") || volume->read_only ||
            monotonic_ns() > deadline_ns)
            return status;
        json_decref(status);
    }
}

int volume_mount(const struct arguments *arguments, struct volume *volume)
{
    if (is_mount_point(volume->directory))
        return error_set(&volume->error, -EBUSY, "something is mounted on %s already",
                         volume->directory);
    json_t *before = fetch_status(arguments, volume->name, &volume->error), *status = NULL;
    const char *run_dir = json_text_at(before, "run_dir");
    volume->read_only = json_is_true(json_object_get(first_client(before), "read_only"));
    int result = before ? lock_volume(volume, run_dir) : -EIO;
    if (result == 0 && !(status = volume_await_idle(arguments, volume)))
        result = -EIO;
    if (result == 0 && !json_says(first_client(status), "state", "online") &&
        !json_says(first_client(status), "state", "waiting"))
        result = error_set(&volume->error, -EIO, "%s is not online; 'nbdcachectl status' says why",
                           volume->name);
    if (result == 0 && json_count_at(first_client(status), "connections") && !volume->read_only)
        result = error_set(&volume->error, -EBUSY, "%s is in use; stop what is connected to it",
                           volume->name);
    if (result == 0)
        result = show_disk(volume, run_dir);
    if (result == 0 && (result = mount_file_system(volume, arguments->options[OPTION_MKFS])) < 0)
        hide_disk(volume);
    json_decref(before);
    json_decref(status);
    return result;
}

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

enum volume_state volume_state(const struct volume *volume)
{
    if (is_on_our_loop(volume))
        return VOLUME_MOUNTED;
    return is_our_fuse(volume) ? VOLUME_HALF_MOUNTED : VOLUME_UNMOUNTED;
}

/* mount(8) takes the loop device that the file has already, so there is still one file system. */
int volume_mount_again(const struct arguments *arguments, struct volume *volume)
{
    return umount(volume->directory) == 0 ? volume_mount(arguments, volume)
                                          : mount_file_system(volume, false);
}

int volume_unmount(const struct arguments *arguments, struct volume *volume)
{
    (void)arguments;
    int result = is_on_our_loop(volume) && umount(volume->directory) < 0 ? -errno : 0;
    if (result == 0 && !is_our_fuse(volume))
        return error_set(&volume->error, -EINVAL, "no volume is mounted on %s", volume->directory);
    result = result ?: hide_disk(volume);
    return result < 0 ? error_set(&volume->error, result,
                                  "cannot unmount %s: %s; stop what uses it, and try again",
                                  volume->directory, strerror(-result))
                      : 0;
}

void volume_init(struct volume *volume, const char *name, const char *directory)
{
    *volume = (struct volume){name, must_strdup(directory), must_format("%s/" DISK_FILE, directory),
                              .lock = -1, .messages = -1};
}

void volume_free(struct volume *volume)
{
    if (volume->lock >= 0)
        close(volume->lock);
    if (volume->messages >= 0)
        close(volume->messages);
    free(volume->directory);
    free(volume->disk);
}

int run_on_volume(const struct arguments *arguments,
                  int (*act)(const struct arguments *arguments, struct volume *volume))
{
    const char *path = arguments->words[arguments->word_count - 1];
    char *directory = realpath(path, NULL);
    int cause = errno, result = -1;
    struct volume volume;
    volume_init(&volume, first_word(arguments), directory ?: "");
    if (!directory)
        error_set(&volume.error, 0, "%s: %s", path, strerror(cause));
    else if (geteuid() != 0)
        error_set(&volume.error, 0, "it needs root");
    else
        result = act(arguments, &volume);
    json_t *outcome = json_pack("{s:b}", "ok", result == 0);
    if (arguments->options[OPTION_JSON])
        print_json(outcome);
    json_decref(outcome);
    free(directory);
    volume_free(&volume);
    return result < 0 ? report_failure(arguments, volume.error.text) : EXIT_SUCCESS;
}
