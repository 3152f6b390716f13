#include "disk/backing.h"

#include <errno.h>
#include <libnbd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "common/paths.h"
#include "device/file_device.h"
#include "device/remote.h"
#include "disk/locks.h"

#define FINGERPRINT_HEAD_BYTES (128 * KIB)
#define FINGERPRINT_SAMPLES 16U

static struct remote_address address_of(const struct backing *backing)
{
    return (struct remote_address){backing->config->backing, backing->config->timeout_ns,
                                   backing->read_only};
}

static int open_local(struct backing *backing, struct error *error)
{
    const char *path = backing->config->backing;
    int result = file_open(&backing->file, path,
                           (backing->read_only ? FILE_READ_ONLY : 0) |
                               (backing->use_direct ? 0 : FILE_NO_DIRECT),
                           error);
    if (result < 0)
        return result;
    result = lock_file(&backing->file, backing->read_only, backing->lock_patience_ns);
    if (result < 0)
        return error_set(error, result, "%s is locked by %s; stop that first", path,
                         result == -EBUSY ? "another nbdcached or another client"
                                          : "qemu or one of its tools");
    backing->record.size_bytes = backing->file.size_bytes;
    identify_file(&backing->file, path, backing->record.identity);
    backing->times = file_times_kind(&backing->file);
    return 0;
}

static int open_remote(struct backing *backing, struct error *error)
{
    struct remote_address address = address_of(backing);
    int result = remote_connect(&address, &backing->handle, error);
    if (result == 0)
        backing->record.size_bytes = (uint64_t)nbd_get_size(backing->handle);
    identify_uri(address.uri, backing->record.identity);
    return result;
}

int backing_open(struct backing *backing, struct error *error)
{
    const struct client_config *config = backing->config;
    backing->file = (struct file){.buffered = -1, .direct = -1};
    backing->record = (struct disk_record){0};
    backing->times = TIMES_NONE;
    memcpy(backing->record.name, config->name, sizeof(config->name));
    memcpy(backing->record.locator, config->backing, sizeof(config->backing));
    int result = is_uri(config->backing) ? open_remote(backing, error) : open_local(backing, error);
    if (result == 0 && backing->record.size_bytes > DISK_BYTES_MAX)
        result = error_set(error, -EFBIG, "%s is larger than 1 PiB, the most for a disk",
                           config->backing);
    if (result < 0)
        backing_close(backing);
    return result;
}

void backing_close(struct backing *backing)
{
    file_close(&backing->file);
    if (backing->handle)
        nbd_aio_disconnect(backing->handle, 0);
    nbd_close(backing->handle);
    backing->handle = NULL;
}

/* A read that times out still points at the buffer, so the connection goes with it. */
static int read_remote(struct backing *backing, uint64_t offset, uint32_t length, void *data)
{
    uint64_t deadline_ns = monotonic_ns() + backing->config->timeout_ns;
    int64_t cookie = backing->handle ? nbd_aio_pread(backing->handle, data, length, offset,
                                                     NBD_NULL_COMPLETION, 0)
                                     : -1;
    int state = cookie < 0 ? -1 : 0;
    while (state == 0 && monotonic_ns() < deadline_ns && nbd_poll(backing->handle, 100) >= 0)
        state = nbd_aio_command_completed(backing->handle, (uint64_t)cookie);
    if (state == 0)
        backing_close(backing);
    return state > 0 ? 0 : -EIO;
}

/* Reads whole blocks of the server's, and keeps the part that was asked for. */
static int read_within_limits(struct backing *backing, uint64_t offset, uint32_t length,
                              uint8_t *data)
{
    if (!backing->handle || offset + length > backing->record.size_bytes)
        return -EIO;
    struct remote_limits limits = remote_limits_of(backing->handle);
    uint64_t start = round_down(offset, limits.unit_bytes);
    uint64_t end =
        min_u64(round_up(offset + length, limits.unit_bytes), backing->record.size_bytes);
    uint8_t *blocks = must_calloc(1, end - start);
    int result = 0;
    for (uint64_t at = start; at < end && result == 0; at += limits.payload_bytes)
        result = read_remote(backing, at, (uint32_t)min_u64(end - at, limits.payload_bytes),
                             blocks + (at - start));
    memcpy(data, blocks + (offset - start), length);
    free(blocks);
    return result;
}

static int read_disk(struct backing *backing, uint64_t offset, uint32_t length, void *data)
{
    if (backing->file.buffered >= 0)
        return file_read(&backing->file, offset, length, data);
    return read_within_limits(backing, offset, length, data);
}

uint64_t backing_fingerprint(struct backing *backing, uint64_t size_bytes)
{
    uint8_t *buffer = must_alloc_pages(FINGERPRINT_HEAD_BYTES);
    uint64_t hash = 1;
    for (unsigned i = 0; i <= FINGERPRINT_SAMPLES && hash && size_bytes; i++) {
        uint64_t offset = round_down((size_bytes - 1) / FINGERPRINT_SAMPLES * i, PAGE_BYTES);
        uint64_t length = min_u64(i ? PAGE_BYTES : FINGERPRINT_HEAD_BYTES, size_bytes - offset);
        hash = read_disk(backing, offset, (uint32_t)length, buffer) < 0
                   ? 0
                   : XXH3_64bits_withSeed(buffer, length, hash) | 1;
    }
    free(buffer);
    return hash;
}

const char *image_format_of(const uint8_t *sector)
{
    static const struct {
        const char *name, *magic;
        size_t offset;
    } formats[] = {{"qcow2", "QFI\xfb", 0},         {"VMDK", "KDMV", 0},
                   {"VHDX", "vhdxfile", 0},         {"VHD", "conectix", 0},
                   {"VDI", "\x7f\x10\xda\xbe", 64}, {"nbdcache", "NBDCACHE", 0}};
    for (size_t i = 0; i < ARRAY_LENGTH(formats); i++)
        if (memcmp(sector + formats[i].offset, formats[i].magic, strlen(formats[i].magic)) == 0)
            return formats[i].name;
    return NULL;
}

/* What a server exports is a disk by definition. */
int backing_check_raw(struct backing *backing, struct error *error)
{
    if (backing->file.buffered < 0)
        return 0;
    uint8_t *page = must_alloc_pages(PAGE_BYTES);
    int result = file_read(&backing->file, 0, PAGE_BYTES, page);
    const char *format = result == 0 ? image_format_of(page) : NULL;
    free(page);
    if (result < 0)
        return error_set(error, -EIO,
                         "cannot read the start of %s to see whether it is a raw disk: %s. Check "
                         "the disk; if it is raw for certain, set format = \"raw\"",
                         backing->config->backing, strerror(-result));
    if (!format)
        return 0;
    return error_set(
        error, -EMEDIUMTYPE,
        "%s is a %s file, not a raw disk. Convert it with 'qemu-img convert -O raw', or "
        "export it with qemu-nbd and give that URI; if the guest is to see these very "
        "bytes, set format = \"raw\"",
        backing->config->backing, format);
}

struct claim_site backing_claim_site(const struct backing *backing, const char *state_dir)
{
    return (struct claim_site){state_dir, &backing->record, &backing->file};
}

struct device *backing_into_device(struct backing *backing, struct real_loop *real)
{
    if (backing->file.buffered >= 0)
        return file_device_new(real, &backing->file, backing->config->backing);
    struct remote_address address = address_of(backing);
    struct device *device = remote_device_new(real, &address, backing->handle);
    backing->handle = NULL;
    return device;
}
