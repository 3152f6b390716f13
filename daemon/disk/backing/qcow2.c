/*
 * A qcow2 image in a local file or on a block device. It is locked, marked and watched by its file
 * as a raw image is, and its data passes through a qemu-nbd of our own (disk/qcow2/server.h).
 *
 * The file's times can be judged as a raw image's, because it changes only during one of our
 * writes: the server is read-only until the first, and each has FUA or, if it fails, is followed
 * by a flush. So no metadata comes late.
 */
#include <errno.h>
#include <libnbd.h>

#include "disk/backing/kinds.h"
#include "disk/qcow2/server.h"

static int open_image(struct backing *backing, struct error *error)
{
    const struct client_config *config = backing->config;
    backing->handle = NULL;
    backing->server = NULL;
    int result = backing_open_file(backing, error);
    if (result == -EBUSY && file_is_open(&backing->file))
        error_append(error, ". ",
                     "After a crash, the old daemon's qemu-nbd keeps the lock until it has ended; "
                     "if it hangs, it is safe to kill");
    if (result < 0)
        return result;
    struct qemu_server *server = backing->server =
        qemu_server_new(&backing->file, config->backing, config->timeout_ns);
    result =
        chain_find(&server->chain, config->backing, backing->read_only, config->timeout_ns, error);
    result = result ?: chain_look(&server->chain, &server->judged, error);
    result = result ?: server->own.connect(&server->own, false, &backing->handle, error);
    if (result < 0)
        return result;
    backing->record.size_bytes = (uint64_t)nbd_get_size(backing->handle);
    backing->chain_changed_ns = server->judged.changed_ns;
    /* A server saves the bitmaps when it ends, which after a crash is at no known time. */
    if (server->chain.has_bitmaps && backing->times == TIMES_LOCAL)
        backing->times = TIMES_REMOTE;
    if (!identity_add_qcow2_view(backing->record.identity, server->judged.digest))
        return error_set(error, -ENAMETOOLONG, "the name or serial number of %s is too long",
                         config->backing);
    return 0;
}

static void close_image(struct backing *backing)
{
    struct qemu_server *server = backing->server;
    backing_close_handle(backing);
    if (!server) {
        file_close(&backing->file);
        return;
    }
    tool_kill(&server->tool);
    tool_has_ended(&server->tool, server->patience_ns);
    server->own.free(&server->own);
    backing->server = NULL;
    backing->file = FILE_CLOSED;
}

/* The file grows as it is written, but the disk keeps its size for as long as we hold it. */
static struct file_state state(const struct backing *backing)
{
    struct file_state own = state_of_file(&backing->file);
    own.size_bytes = backing->record.size_bytes;
    if (own.changed_ns)
        own.changed_ns = max_u64(own.changed_ns, backing->chain_changed_ns);
    return own;
}

static struct device *into_device(struct backing *backing, struct real_loop *real)
{
    struct remote_address address = {backing->config->backing, backing->config->timeout_ns,
                                     backing->read_only, &backing->server->own};
    struct device *device = remote_device_new(real, &address, backing->handle);
    backing->handle = NULL;
    backing->server = NULL;
    return device;
}

static bool always(const struct backing *backing)
{
    (void)backing;
    return true;
}

/* Our locks keep qemu's tools from growing it. */
static int measure(const struct backing *backing, uint64_t *size_bytes, struct error *error)
{
    (void)error;
    *size_bytes = backing->record.size_bytes;
    return 0;
}

static int grow(const struct backing *backing, struct device *device, uint64_t size_bytes,
                struct error *error)
{
    if (size_bytes % SECTOR_BYTES)
        return error_set(error, -EINVAL,
                         "%s is a qcow2 image, so its size must be a multiple of 512 bytes",
                         backing->config->backing);
    return qemu_server_grow(CONTAINER_OF(remote_server(device), struct qemu_server, own),
                            size_bytes, error);
}

const struct backing_kind backing_qcow2 = {
    .has_file = true,
    .is_written_here = false,
    .accepts = is_qcow2,
    .open = open_image,
    .close = close_image,
    .read = backing_read_handle,
    .is_open = backing_has_handle,
    .check_format = backing_accept_any_format,
    .state = state,
    .admit_readers = backing_admit_to_file,
    .into_device = into_device,
    .connection = backing_only_connection,
    .vet_connections = backing_vet_nothing,
    .is_on_trial = backing_never,
    .admit = backing_admit_nothing,
    .cannot_flush = backing_never,
    .rest = remote_rest,
    .can_grow = always,
    .measure = measure,
    .grow = grow,
    .reach = remote_reach,
    .set_size = backing_set_remote_size,
};
