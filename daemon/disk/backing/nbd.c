/* An export of an NBD server. It has no file, so it is known only by its URI and its contents. */
#include <errno.h>
#include <libnbd.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "common/paths.h"
#include "device/remote.h"
#include "disk/backing/kinds.h"

/* A server that takes one connection at a time lets a second one wait for ever. */
#define MEASURE_PATIENCE_NS NS_PER_S

static bool accepts_uri(const struct client_config *config)
{
    return is_uri(config->backing);
}

static struct remote_address address_of(const struct backing *backing)
{
    return (struct remote_address){backing->config->backing, backing->config->timeout_ns,
                                   backing->read_only, NULL};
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

void backing_close_handle(struct backing *backing)
{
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
        backing_close_handle(backing);
    return state > 0 ? 0 : -EIO;
}

/* Reads whole blocks of the server's, and keeps the part that was asked for. */
int backing_read_handle(struct backing *backing, uint64_t offset, uint32_t length, void *data)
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

bool backing_has_handle(const struct backing *backing)
{
    return backing->handle != NULL;
}

/* What a server exports is a disk by definition. */
int backing_accept_any_format(struct backing *backing, struct error *error)
{
    (void)backing;
    (void)error;
    return 0;
}

static struct file_state no_state(const struct backing *backing)
{
    (void)backing;
    return (struct file_state){0};
}

/* The server decides who else may read. */
static void leave_readers_alone(const struct backing *backing, bool admits)
{
    (void)backing;
    (void)admits;
}

static struct device *into_device(struct backing *backing, struct real_loop *real)
{
    struct remote_address address = address_of(backing);
    struct device *device = remote_device_new(real, &address, backing->handle);
    backing->handle = NULL;
    return device;
}

static bool only_by_server(const struct backing *backing)
{
    (void)backing;
    return false;
}

/* NBD tells the size only to a new connection. If none is taken, ours has the last word. */
static int measure(const struct backing *backing, uint64_t *size_bytes, struct error *error)
{
    struct remote_address address = address_of(backing);
    struct backing visitor = {0};
    address.timeout_ns = min_u64(address.timeout_ns, MEASURE_PATIENCE_NS);
    int result = remote_connect(&address, &visitor.handle, error);
    *size_bytes = result == 0 ? (uint64_t)nbd_get_size(visitor.handle) : 0;
    backing_close_handle(&visitor);
    return 0;
}

void backing_set_remote_size(struct backing *backing, struct device *device, uint64_t size_bytes)
{
    backing->record.size_bytes = size_bytes;
    remote_set_size(device, size_bytes);
}

const struct backing_kind backing_nbd = {
    .has_file = false,
    .accepts = accepts_uri,
    .open = open_remote,
    .close = backing_close_handle,
    .read = backing_read_handle,
    .is_open = backing_has_handle,
    .check_format = backing_accept_any_format,
    .state = no_state,
    .admit_readers = leave_readers_alone,
    .into_device = into_device,
    .connection = remote_connection,
    .vet_connections = remote_vet_connections,
    .is_on_trial = remote_is_on_trial,
    .admit = remote_admit,
    .cannot_flush = remote_cannot_flush,
    .rest = remote_rest,
    .can_grow = only_by_server,
    .measure = measure,
    .reach = remote_reach,
    .set_size = backing_set_remote_size,
};
