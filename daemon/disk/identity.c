#include "disk/identity.h"

#include <fcntl.h>
#include <inttypes.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <xxhash.h>

#include "common/memory.h"

/* Partition tables and superblocks are at the start, and a mount rewrites them. */
#define FINGERPRINT_HEAD_BYTES (128 * KIB)
#define FINGERPRINT_SAMPLES 16U
#define ATTRIBUTE_MAX 200

static uint64_t nanoseconds_of(struct statx_timestamp time)
{
    return (uint64_t)time.tv_sec * NS_PER_S + time.tv_nsec;
}

/* The device number is left out, as it may change at a reboot. An inode's birth does not. */
static void identify_inode(int fd, char *identity)
{
    struct statx status = {0};
    long generation = 0;
    statx(fd, "", AT_EMPTY_PATH, STATX_INO | STATX_BTIME, &status);
    if (ioctl(fd, FS_IOC_GETVERSION, &generation) < 0)
        generation = 0;
    snprintf(identity, DISK_MARK_MAX + 1, "file:%llu:%" PRIu64 ":%" PRIu32, status.stx_ino,
             status.stx_mask & STATX_BTIME ? nanoseconds_of(status.stx_btime) : 0,
             (uint32_t)generation);
}

static bool read_attribute(const struct statx *status, const char *prefix, const char *name,
                           char value[ATTRIBUTE_MAX])
{
    char *path = must_format("/sys/dev/block/%u:%u/%s%s", status->stx_rdev_major,
                             status->stx_rdev_minor, prefix, name);
    FILE *stream = fopen(path, "re");
    free(path);
    if (!stream || !fgets(value, ATTRIBUTE_MAX, stream))
        value[0] = '\0';
    if (stream)
        fclose(stream);
    value[strcspn(value, "\n")] = '\0';
    return value[0] != '\0';
}

static void identify_block_device(int fd, const char *path, char *identity)
{
    static const char *const names[] = {"dm/uuid",          "md/uuid", "wwid",
                                        "device/wwid",      "serial",  "device/serial",
                                        "loop/backing_file"};
    struct statx status = {0};
    char start[ATTRIBUTE_MAX], value[ATTRIBUTE_MAX];
    statx(fd, "", AT_EMPTY_PATH, 0, &status);
    const char *whole = read_attribute(&status, "", "start", start) ? "../" : "";
    bool found = false;
    for (size_t i = 0; i < ARRAY_LENGTH(names) && !found; i++)
        found = read_attribute(&status, whole, names[i], value);
    snprintf(identity, DISK_MARK_MAX + 1, "block:%.200s:%.20s", found ? value : path, start);
}

void identify_file(const struct file *file, const char *path, char identity[DISK_MARK_MAX + 1])
{
    if (file->is_block_device)
        identify_block_device(file->buffered, path, identity);
    else
        identify_inode(file->buffered, identity);
}

void identify_uri(const char *uri, char identity[DISK_MARK_MAX + 1])
{
    snprintf(identity, DISK_MARK_MAX + 1, "uri:%016" PRIx64,
             (uint64_t)XXH3_64bits(uri, strlen(uri)));
}

struct stamp stamp_of_file(const struct file *file)
{
    struct statx status;
    if (file->is_block_device || statx(file->buffered, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC,
                                       STATX_MTIME | STATX_CTIME, &status) < 0)
        return (struct stamp){0};
    return (struct stamp){nanoseconds_of(status.stx_mtime), nanoseconds_of(status.stx_ctime), 0};
}

uint64_t fingerprint_of(disk_reader *read, void *disk, uint64_t size_bytes)
{
    uint8_t *buffer = must_alloc_pages(FINGERPRINT_HEAD_BYTES);
    uint64_t hash = 1;
    for (unsigned i = 0; i <= FINGERPRINT_SAMPLES && hash && size_bytes; i++) {
        uint64_t offset = round_down((size_bytes - 1) / FINGERPRINT_SAMPLES * i, PAGE_BYTES);
        uint64_t length = min_u64(i ? PAGE_BYTES : FINGERPRINT_HEAD_BYTES, size_bytes - offset);
        hash = read(disk, offset, (uint32_t)length, buffer) < 0
                   ? 0
                   : XXH3_64bits_withSeed(buffer, length, hash) | 1;
    }
    free(buffer);
    return hash;
}

void stamp_format(const struct stamp *stamp, char text[DISK_MARK_MAX + 1])
{
    snprintf(text, DISK_MARK_MAX + 1, "%" PRIx64 " %" PRIx64 " %" PRIx64, stamp->modified_ns,
             stamp->changed_ns, stamp->fingerprint);
}

bool stamp_parse(const char *text, struct stamp *stamp)
{
    char *rest;
    stamp->modified_ns = strtoull(text, &rest, 16);
    stamp->changed_ns = strtoull(rest, &rest, 16);
    stamp->fingerprint = strtoull(rest, &rest, 16);
    return text[0] != '\0';
}
