/*
 * An nbdkit plugin that serves a file as slowly as a hard disk would, one request at a time.
 * The times are the simulator's. A flush costs nothing and syncs nothing: use it for benchmarks
 * only.
 */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_SERIALIZE_ALL_REQUESTS

#include <errno.h>
#include <fcntl.h>
#include <nbdkit-plugin.h>
#include <string.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#define READ_SEEK_NS 7640000
#define WRITE_SEEK_NS 3890000
#define ADJACENT_NS 30000
#define NS_PER_KIB 8000
#define NS_PER_SECOND 1000000000

static int image = -1;
static uint64_t head_position;

static int configure(const char *key, const char *value)
{
    if (strcmp(key, "file") != 0 || image >= 0) {
        nbdkit_error("the only parameter is one file=PATH");
        return -1;
    }
    image = open(value, O_RDWR | O_CLOEXEC);
    if (image < 0) {
        nbdkit_error("cannot open %s: %s", value, strerror(errno));
        return -1;
    }
    /* By default a sleep may last 50 µs longer, which is more than an adjacent request costs. */
    prctl(PR_SET_TIMERSLACK, 1UL);
    return 0;
}

static void *open_connection(int read_only)
{
    (void)read_only;
    return NBDKIT_HANDLE_NOT_NEEDED;
}

static int64_t get_size(void *handle)
{
    (void)handle;
    return lseek(image, 0, SEEK_END);
}

/* Moves the head, and returns when a request that starts now is done. */
static struct timespec move_head(uint64_t offset, uint32_t count, int64_t seek_ns)
{
    struct timespec done;
    clock_gettime(CLOCK_MONOTONIC, &done);
    int64_t ns = done.tv_nsec + (offset == head_position ? ADJACENT_NS : seek_ns) +
                 (int64_t)count * NS_PER_KIB / 1024;
    done.tv_sec += ns / NS_PER_SECOND;
    done.tv_nsec = ns % NS_PER_SECOND;
    head_position = offset + count;
    return done;
}

static int finish_at(struct timespec done, ssize_t moved, uint32_t count)
{
    if (moved != (ssize_t)count) {
        nbdkit_error("the file failed: %s", moved < 0 ? strerror(errno) : "a short transfer");
        return -1;
    }
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &done, NULL) == EINTR)
        continue;
    return 0;
}

static int read_disk(void *handle, void *buffer, uint32_t count, uint64_t offset, uint32_t flags)
{
    (void)handle, (void)flags;
    struct timespec done = move_head(offset, count, READ_SEEK_NS);
    return finish_at(done, pread(image, buffer, count, (off_t)offset), count);
}

static int write_disk(void *handle, const void *buffer, uint32_t count, uint64_t offset,
                      uint32_t flags)
{
    (void)handle, (void)flags;
    struct timespec done = move_head(offset, count, WRITE_SEEK_NS);
    return finish_at(done, pwrite(image, buffer, count, (off_t)offset), count);
}

static int flush_disk(void *handle, uint32_t flags)
{
    (void)handle, (void)flags;
    return 0;
}

static struct nbdkit_plugin plugin = {
    .name = "seeking-disk",
    .config = configure,
    .open = open_connection,
    .get_size = get_size,
    .pread = read_disk,
    .pwrite = write_disk,
    .flush = flush_disk,
};

NBDKIT_REGISTER_PLUGIN(plugin)
