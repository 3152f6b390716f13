#include "disk/evidence/identity.h"

#include <fcntl.h>
#include <inttypes.h>
#include <linux/fs.h>
#include <linux/loop.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "common/memory.h"
#include "disk/evidence/file_system_id.h"

#define ATTRIBUTE_MAX 200

/* The longest stem has 227 bytes, which leaves room for one of these and 16 digits. */
#define SUFFIX_FILE_SYSTEM ";fs="
#define SUFFIX_LOOP_FILE ";file="
#define SUFFIX_PART ";part="
#define SUFFIX_QCOW2 ";qcow2="
#define SUFFIX_DIGITS 16

static uint64_t nanoseconds_of(struct statx_timestamp time)
{
    return (uint64_t)time.tv_sec * NS_PER_S + time.tv_nsec;
}

static void add_suffix(char *identity, const char *kind, uint64_t value)
{
    size_t length = strlen(identity);
    snprintf(identity + length, DISK_MARK_MAX + 1 - length, "%s%016" PRIx64, kind, value);
}

/* The stem may hold any path, but it ends in a colon and digits, and a suffix has no colon. */
static size_t stem_length(const char *identity)
{
    const char *last_field = strrchr(identity, ':') ?: identity;
    return (size_t)(last_field - identity) + strcspn(last_field, ";");
}

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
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
    uint64_t file_system = file_system_id(fd);
    if (file_system)
        add_suffix(identity, SUFFIX_FILE_SYSTEM, file_system);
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

/* The path that the kernel reports may lead elsewhere in this mount namespace, or nowhere. */
static bool identify_loop_file(const struct loop_info64 *loop, const char *path, char *identity)
{
    struct stat status;
    if (stat(path, &status) < 0 || !S_ISREG(status.st_mode))
        return false;
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0)
        return false;
    bool is_attached = fstat(fd, &status) == 0 && status.st_ino == loop->lo_inode &&
                       status.st_dev == loop->lo_device;
    if (is_attached)
        identify_inode(fd, identity);
    close(fd);
    return is_attached;
}

/* The size limit is left out, so that a loop device may grow. */
static void add_loop_suffix(int fd, const char *file_path, char *identity)
{
    struct loop_info64 loop = {0};
    char file[DISK_MARK_MAX + 1] = "";
    if (ioctl(fd, LOOP_GET_STATUS64, &loop) < 0)
        return;
    bool is_strong = identify_loop_file(&loop, file_path, file) && identity_is_strong(file);
    add_suffix(identity, is_strong ? SUFFIX_LOOP_FILE : SUFFIX_PART,
               XXH3_64bits_withSeed(file, strlen(file), loop.lo_offset));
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
    const char *source = NULL;
    for (size_t i = 0; i < ARRAY_LENGTH(names) && !source; i++)
        source = read_attribute(&status, whole, names[i], value) ? names[i] : NULL;
    snprintf(identity, DISK_MARK_MAX + 1, "block:%.200s:%.20s", source ? value : path, start);
    if (source && strcmp(source, "loop/backing_file") == 0)
        add_loop_suffix(fd, value, identity);
    /* All namespaces of an NVMe controller share its serial number. */
    else if (source && strcmp(source, "device/serial") == 0 &&
             read_attribute(&status, whole, "nsid", value))
        add_suffix(identity, SUFFIX_PART, strtoull(value, NULL, 10));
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

bool identity_add_qcow2_view(char identity[DISK_MARK_MAX + 1], uint64_t chain_digest)
{
    if (strlen(identity) + strlen(SUFFIX_QCOW2) + SUFFIX_DIGITS > DISK_MARK_MAX)
        return false;
    add_suffix(identity, SUFFIX_QCOW2, chain_digest);
    return true;
}

const char *identity_view(const char *identity)
{
    return strstr(identity + stem_length(identity), SUFFIX_QCOW2) ?: strchr(identity, '\0');
}

enum disk_format identity_format(const char *identity)
{
    return identity_view(identity)[0] ? DISK_FORMAT_QCOW2 : DISK_FORMAT_RAW;
}

void identity_in_first_release(const char *identity, char stem[DISK_MARK_MAX + 1])
{
    snprintf(stem, DISK_MARK_MAX + 1, "%.*s", (int)stem_length(identity), identity);
}

bool identity_matches(const char *recorded, const char *found)
{
    size_t length = (size_t)(identity_view(recorded) - recorded);
    return strncmp(recorded, found, length) == 0 &&
           (found + length == identity_view(found) || length == stem_length(found));
}

bool identity_same_inode(const char *one, const char *other)
{
    size_t length = stem_length(one);
    return starts_with(one, "file:") && length == stem_length(other) &&
           memcmp(one, other, length) == 0;
}

bool identity_is_strong(const char *identity)
{
    size_t length = stem_length(identity);
    /* An inode's number alone is given out again as soon as its file is deleted. */
    if (starts_with(identity, "file:"))
        return !starts_with(identity + length - strlen(":0:0"), ":0:0");
    if (starts_with(identity, "block:/"))
        return starts_with(identity + length, SUFFIX_LOOP_FILE);
    return starts_with(identity, "block:");
}
