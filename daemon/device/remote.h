/*
 * An NBD server as a device. It reconnects by itself, and sends unflushed changes again. A request
 * fails when the server has made no progress towards it for the timeout.
 */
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

/* Each command is aligned to the first, and no longer than the one of the others that applies. */
struct remote_limits {
    uint32_t unit_bytes, payload_bytes, range_bytes;
};

struct remote_limits remote_limits_of(struct nbd_handle *handle);

/* Blocks, so call it off the loop. -ENOTCONN means that trying again may help. */
int remote_connect(const struct remote_address *address, struct nbd_handle **handle,
                   struct error *error);
/* Takes the handle over, and copies the address. */
struct device *remote_device_new(struct real_loop *real, const struct remote_address *address,
                                 struct nbd_handle *handle);

/*
 * A server may come back with another disk. From this call on, each new connection is on trial:
 * `reconnected` is called, and only IO_WITNESS reads are sent until remote_admit.
 */
void remote_vet_connections(struct device *device, void (*reconnected)(void *context),
                            void *context);
/* Each connection has a higher number than the one before. 0 while there is none. */
uint64_t remote_connection(const struct device *device);
/* True if the server, when last connected, took writes but offered neither flush nor FUA. */
bool remote_cannot_flush(const struct device *device);
bool remote_is_on_trial(const struct device *device);
void remote_admit(struct device *device);
