#include "disk/locks.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <time.h>

#include "device/real_loop.h"

#define RETRY_NS (10 * NS_PER_MS)

/* qemu takes a shared lock on byte 100 + P for each permission it uses, and 200 + P if it forbids
 * it. */
#define QEMU_USES 100
#define QEMU_FORBIDS 200
enum qemu_permission {
    QEMU_READ = 0,
    QEMU_WRITE = 1,
    QEMU_RESIZE = 3,
};
#define OWN_BYTE 300

static bool may_retry(uint64_t deadline_ns)
{
    if (monotonic_ns() >= deadline_ns)
        return false;
    nanosleep(&(struct timespec){.tv_nsec = RETRY_NS}, NULL);
    return true;
}

/* A file system without locks is no reason to refuse the disk. */
static bool is_conflict(int result)
{
    return result < 0 && (errno == EWOULDBLOCK || errno == EACCES || errno == EINTR);
}

int lock_descriptor(int fd, bool shared, uint64_t patience_ns)
{
    uint64_t deadline_ns = monotonic_ns() + patience_ns;
    while (is_conflict(flock(fd, (shared ? LOCK_SH : LOCK_EX) | LOCK_NB)))
        if (!may_retry(deadline_ns))
            return -EBUSY;
    return 0;
}

static bool take_byte(int fd, off_t byte, short type)
{
    struct flock range = {.l_type = type, .l_start = byte, .l_len = 1};
    return !is_conflict(fcntl(fd, F_OFD_SETLK, &range));
}

static bool is_taken(int fd, off_t byte)
{
    struct flock range = {.l_type = F_WRLCK, .l_start = byte, .l_len = 1};
    return fcntl(fd, F_OFD_GETLK, &range) == 0 && range.l_type != F_UNLCK;
}

/* Readers are kept out too: a copy of the image would lack the dirty data. */
static int lock_against_qemu(int fd, bool read_only)
{
    bool taken = take_byte(fd, QEMU_USES + QEMU_READ, F_RDLCK) &&
                 take_byte(fd, QEMU_FORBIDS + QEMU_WRITE, F_RDLCK) &&
                 take_byte(fd, QEMU_FORBIDS + QEMU_RESIZE, F_RDLCK) &&
                 (read_only || (take_byte(fd, QEMU_USES + QEMU_WRITE, F_RDLCK) &&
                                take_byte(fd, QEMU_FORBIDS + QEMU_READ, F_RDLCK)));
    bool clashes = is_taken(fd, QEMU_USES + QEMU_WRITE) ||
                   (!read_only && is_taken(fd, QEMU_FORBIDS + QEMU_WRITE));
    return taken && !clashes ? 0 : -ETXTBSY;
}

/* Each descriptor has a lock of its own, since each is held by its own writes in flight. */
int lock_file(const struct file *file, bool read_only, uint64_t patience_ns)
{
    uint64_t deadline_ns = monotonic_ns() + patience_ns;
    int result =
        lock_descriptor(file->direct >= 0 ? file->direct : file->buffered, read_only, patience_ns);
    /* On NFS and SMB that lock keeps qemu out too, and any further one would clash with it. */
    if (result < 0 || file->rules.has_whole_locks)
        return result;
    while (!take_byte(file->buffered, OWN_BYTE, read_only ? F_RDLCK : F_WRLCK))
        if (!may_retry(deadline_ns))
            return -EBUSY;
    while (lock_against_qemu(file->buffered, read_only) < 0) {
        /* The other program may want more permissions meanwhile, and it was there first. */
        struct flock range = {
            .l_type = F_UNLCK, .l_start = QEMU_USES, .l_len = OWN_BYTE - QEMU_USES};
        fcntl(file->buffered, F_OFD_SETLK, &range);
        if (!may_retry(deadline_ns))
            return -ETXTBSY;
    }
    return 0;
}

void lock_admit_readers(const struct file *file, bool admits)
{
    if (file->rules.has_whole_locks)
        return;
    take_byte(file->buffered, QEMU_USES + QEMU_WRITE, admits ? F_UNLCK : F_RDLCK);
    take_byte(file->buffered, QEMU_FORBIDS + QEMU_READ, admits ? F_UNLCK : F_RDLCK);
}

bool lock_is_held(int fd, bool read_only)
{
    return is_taken(fd, QEMU_USES + QEMU_WRITE) ||
           (!read_only && (is_taken(fd, QEMU_FORBIDS + QEMU_WRITE) || is_taken(fd, OWN_BYTE)));
}
