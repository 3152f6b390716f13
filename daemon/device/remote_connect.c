/* Makes a connection, within the timeout, and checks that the server will do. */
#include <errno.h>

#include "device/remote_private.h"

static int handshake(struct nbd_handle *handle, const struct remote_address *address,
                     struct error *error)
{
    uint64_t deadline_ns = monotonic_ns() + address->timeout_ns;
    nbd_add_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION);
    nbd_set_uri_allow_local_file(handle, true);
    nbd_set_pread_initialize(handle, false);
    /* A disk whose size is no multiple of the server's block has a short last one. */
    nbd_set_strict_mode(handle, nbd_get_strict_mode(handle) & ~(uint32_t)LIBNBD_STRICT_ALIGN);
    int result = nbd_aio_connect_uri(handle, address->uri);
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
    return 0;
}

int remote_connect(const struct remote_address *address, struct nbd_handle **handle,
                   struct error *error)
{
    *handle = nbd_create();
    if (!*handle)
        out_of_memory();
    int result = handshake(*handle, address, error);
    if (result == 0 && !address->read_only && nbd_is_read_only(*handle) == 1)
        result =
            error_set(error, -EROFS, "%s is read-only; export it writable, or set read_only = true",
                      address->uri);
    if (result == 0 && nbd_get_block_size(*handle, LIBNBD_SIZE_MINIMUM) > PAGE_BYTES)
        result = error_set(error, -ENOTSUP, "%s needs requests aligned to more than 4 KiB",
                           address->uri);
    if (result < 0) {
        nbd_close(*handle);
        *handle = NULL;
    }
    return result;
}
