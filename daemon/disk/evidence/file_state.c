#include "disk/evidence/file_state.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/fanotify.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/clock.h"
#include "disk/evidence/identity.h"

/* The kernel's clock for files moves in ticks, and some file systems keep only whole seconds. */
#define CLOCK_TICK_NS (10 * NS_PER_MS)
#define WHOLE_SECONDS_NS (2 * NS_PER_S)

enum times_kind file_times_kind(const struct file *file)
{
    struct statfs status;
    if (file->is_block_device)
        return TIMES_NONE;
    if (fstatfs(file->buffered, &status) < 0)
        return TIMES_DOUBTFUL;
    switch ((uint32_t)status.f_type) {
    case EXT4_SUPER_MAGIC:
    case XFS_SUPER_MAGIC:
    case BTRFS_SUPER_MAGIC:
    case F2FS_SUPER_MAGIC:
    case TMPFS_MAGIC:
    case OVERLAYFS_SUPER_MAGIC:
    case ZFS_MAGIC:
        return TIMES_LOCAL;
    case FUSE_SUPER_MAGIC:
        return TIMES_DOUBTFUL;
    default:
        return TIMES_REMOTE;
    }
}

static uint64_t nanoseconds_of(struct statx_timestamp time)
{
    return (uint64_t)time.tv_sec * NS_PER_S + time.tv_nsec;
}

static struct file_state state_at(int fd, const char *path, int flags)
{
    struct statx status;
    if (statx(fd, path, flags | AT_STATX_FORCE_SYNC, STATX_BASIC_STATS, &status) < 0)
        return (struct file_state){.error = -errno};
    if (S_ISBLK(status.stx_mode))
        return (struct file_state){.device = makedev(status.stx_rdev_major, status.stx_rdev_minor)};
    return (struct file_state){.device = makedev(status.stx_dev_major, status.stx_dev_minor),
                               .inode = status.stx_ino,
                               .size_bytes = status.stx_size,
                               .modified_ns = nanoseconds_of(status.stx_mtime),
                               .changed_ns = nanoseconds_of(status.stx_ctime)};
}

/* A block device that was pulled out stays open, with a size of 0. */
struct file_state state_of_file(const struct file *file)
{
    struct file_state state = state_at(file->buffered, "", AT_EMPTY_PATH);
    if (state.error || !file->is_block_device)
        return state;
    off_t size = lseek(file->buffered, 0, SEEK_END);
    state.size_bytes = size > 0 ? (uint64_t)size : 0;
    state.error = size > 0 || file->size_bytes == 0 ? 0 : -ENODEV;
    return state;
}

struct file_state state_of_path(const char *path)
{
    return state_at(AT_FDCWD, path, 0);
}

bool is_same_file(const struct file_state *one, const struct file_state *other)
{
    return !one->error && !other->error && one->device == other->device &&
           one->inode == other->inode;
}

bool path_has_identity(const char *path, const char *identity)
{
    struct file file;
    struct error ignored;
    char found[DISK_MARK_MAX + 1];
    if (file_open(&file, path, FILE_READ_ONLY | FILE_NO_DIRECT, &ignored) < 0)
        return false;
    identify_file(&file, path, found);
    file_close(&file);
    return identity_matches(identity, found);
}

/* Two block devices with one serial number are two paths to one disk, so only files count. */
bool path_has_twin(const char *path, const char *identity, const struct file *file)
{
    if (!file_is_regular(file))
        return false;
    struct file_state own = state_of_file(file), other = state_of_path(path);
    return !other.error && !is_same_file(&own, &other) && path_has_identity(path, identity);
}

/* On a descriptor of its own, as each is told of a failed write only once. */
bool file_sync_times(const struct file *file)
{
    char path[32];
    snprintf(path, sizeof(path), "/proc/self/fd/%d", file->buffered);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    bool is_synced = fd >= 0 && fsync(fd) == 0;
    if (fd >= 0)
        close(fd);
    return is_synced;
}

void wait_out_timestamp(const struct file_state *state)
{
    uint64_t step_ns = state->changed_ns % NS_PER_S ? CLOCK_TICK_NS : WHOLE_SECONDS_NS;
    uint64_t now_ns = wall_clock_ns(), until_ns = state->changed_ns + step_ns;
    uint64_t wait_ns = until_ns > now_ns ? min_u64(until_ns - now_ns, step_ns) : 0;
    nanosleep(&(struct timespec){(time_t)(wait_ns / NS_PER_S), (long)(wait_ns % NS_PER_S)}, NULL);
}

/* With FAN_REPORT_FID this needs no privilege. Events of one process merge, so few are queued. */
int writers_listen(const struct file *file)
{
    if (!file_is_regular(file))
        return -1;
    int listener =
        fanotify_init(FAN_CLASS_NOTIF | FAN_REPORT_FID | FAN_NONBLOCK | FAN_CLOEXEC, O_RDONLY);
    if (listener < 0 ||
        fanotify_mark(listener, FAN_MARK_ADD, FAN_MODIFY, file->buffered, NULL) == 0)
        return listener;
    close(listener);
    return -1;
}

bool writers_heard_other(int listener)
{
    struct fanotify_event_metadata events[128];
    bool has_heard = false;
    ssize_t length = listener < 0 ? 0 : read(listener, events, sizeof(events));
    for (const char *at = (const char *)events; length >= (ssize_t)sizeof(events[0]);) {
        /* Events follow each other with an alignment of only four bytes. */
        struct fanotify_event_metadata event;
        memcpy(&event, at, sizeof(event));
        has_heard |= (event.mask & FAN_MODIFY) && event.pid != getpid();
        at += event.event_len;
        length -= event.event_len;
    }
    return has_heard;
}
