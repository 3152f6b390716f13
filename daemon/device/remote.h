/* An NBD server as a device. It reconnects by itself, and no request waits beyond the timeout. */
#pragma once

#include "common/error.h"
#include "device/device.h"
#include "device/real_loop.h"

struct nbd_handle;

struct remote_address {
    const char *uri;
    uint64_t timeout_ns;
    bool read_only;
};

/* Blocks, so call it off the loop. -ENOTCONN means that trying again may help. */
int remote_connect(const struct remote_address *address, struct nbd_handle **handle,
                   struct error *error);
/* Takes the handle over, and copies the address. */
struct device *remote_device_new(struct real_loop *real, const struct remote_address *address,
                                 struct nbd_handle *handle);
