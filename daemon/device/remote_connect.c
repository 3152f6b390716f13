/* Makes a connection, within the timeout, and checks that the server will do. */
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include "common/bounds.h"
#include "device/remote_private.h"

/* The protocol allows no larger minimum. */
#define UNIT_BYTES_MAX (64 * KIB)
/* A server may carry out a zero by writing, and has to do so within the timeout. */
#define RANGE_BYTES_MAX (64 * MIB)

struct remote_limits remote_limits_of(struct nbd_handle *handle)
{
    int64_t least = nbd_get_block_size(handle, LIBNBD_SIZE_MINIMUM);
    int64_t preferred = nbd_get_block_size(handle, LIBNBD_SIZE_PREFERRED);
    int64_t most = nbd_get_block_size(handle, LIBNBD_SIZE_MAXIMUM);
    uint64_t unit = least > 0 ? (uint64_t)least : 1;
    uint64_t range = most > 0 ? min_u64(most, RANGE_BYTES_MAX) : RANGE_BYTES_MAX;
    if (preferred > 0 && (uint64_t)preferred <= range)
        range = round_down(range, (uint64_t)preferred);
    range = max_u64(round_down(range, unit), unit);
    return (struct remote_limits){(uint32_t)unit, (uint32_t)min_u64(range, PAYLOAD_BYTES_MAX),
                                  (uint32_t)range};
}

/*
 * Probes keep a firewall from forgetting an idle connection, and find a peer that is gone. Requests
 * have their own timeout; TCP_USER_TIMEOUT would only hide whether an old write can still land.
 */
static void keep_alive(int fd)
{
    static const struct {
        int level, name, value;
    } options[] = {{IPPROTO_TCP, TCP_KEEPIDLE, 20},
                   {IPPROTO_TCP, TCP_KEEPINTVL, 10},
                   {IPPROTO_TCP, TCP_KEEPCNT, 6},
                   {SOL_SOCKET, SO_KEEPALIVE, 1}};
    /* Any other kind of socket refuses the first. */
    for (size_t i = 0; i < ARRAY_LENGTH(options); i++)
        if (setsockopt(fd, options[i].level, options[i].name, &options[i].value, sizeof(int)) < 0)
            return;
}

static int handshake(struct nbd_handle *handle, const struct remote_address *address, int socket,
                     struct error *error)
{
    uint64_t deadline_ns = monotonic_ns() + address->timeout_ns;
    nbd_add_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION);
    nbd_set_uri_allow_local_file(handle, true);
    nbd_set_pread_initialize(handle, false);
    /* A disk whose size is no multiple of the server's block has a short last one. */
    nbd_set_strict_mode(handle, nbd_get_strict_mode(handle) & ~(uint32_t)LIBNBD_STRICT_ALIGN);
    int result = socket < 0 ? nbd_aio_connect_uri(handle, address->uri)
                            : nbd_aio_connect_socket(handle, socket);
    if (result < 0 && nbd_get_errno() == EINVAL)
        return error_set(error, -EINVAL, "%s is not a usable NBD URI: %s", address->uri,
                         nbd_get_error());
    while (result >= 0 && nbd_aio_is_connecting(handle)) {
        uint64_t now_ns = monotonic_ns();
        if (now_ns >= deadline_ns)
            return error_set(error, -ENOTCONN, "cannot connect to %s: it does not answer",
                             address->uri);
        result = nbd_poll(handle, (int)div_round_up(deadline_ns - now_ns, NS_PER_MS));
    }
    if (result < 0 || !nbd_aio_is_ready(handle))
        return error_set(error, -ENOTCONN, "cannot connect to %s: %s", address->uri,
                         result < 0 ? nbd_get_error() : "it closed the connection");
    keep_alive(nbd_aio_get_fd(handle));
    return 0;
}

int remote_connect_socket(const struct remote_address *address, int socket,
                          struct nbd_handle **handle, struct error *error)
{
    *handle = nbd_create();
    if (!*handle)
        out_of_memory();
    int result = handshake(*handle, address, socket, error);
    if (result == 0 && !address->read_only && nbd_is_read_only(*handle) == 1)
        result =
            error_set(error, -EROFS, "%s is read-only; export it writable, or set read_only = true",
                      address->uri);
    if (result == 0 && nbd_get_block_size(*handle, LIBNBD_SIZE_MINIMUM) > (int64_t)UNIT_BYTES_MAX)
        result = error_set(error, -ENOTSUP, "%s needs requests aligned to more than 64 KiB",
                           address->uri);
    if (result < 0) {
        nbd_close(*handle);
        *handle = NULL;
    }
    return result;
}

int remote_connect(const struct remote_address *address, struct nbd_handle **handle,
                   struct error *error)
{
    return remote_connect_socket(address, -1, handle, error);
}
