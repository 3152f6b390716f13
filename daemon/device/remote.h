/*
 * An NBD server as a device. It reconnects by itself, and sends unflushed changes again. A request
 * fails when the server has made no progress towards it for the timeout.
 */
#pragma once

#include "common/error.h"
#include "device/device.h"
#include "device/real_loop.h"

struct nbd_handle;

/*
 * A server process of our own, which lives for one connection. It is started read-only, and again
 * for writing at the first change. Each change has FUA, as the process may die together with us.
 */
struct own_server {
    /* Kills the last process, waits for it, and starts another. It blocks. */
    int (*connect)(struct own_server *server, bool writes, struct nbd_handle **handle,
                   struct error *error);
    /* Asks the process to end, or kills it. True once it is gone. */
    bool (*stop)(struct own_server *server, bool kills);
    void (*free)(struct own_server *server);
};

struct remote_address {
    const char *uri; /* with a server of our own, it is only a name for messages */
    uint64_t timeout_ns;
    bool read_only;
    struct own_server *server; /* optional */
};

/* Each command is aligned to the first, and no longer than the one of the others that applies. */
struct remote_limits {
    uint32_t unit_bytes, payload_bytes, range_bytes;
};

struct remote_limits remote_limits_of(struct nbd_handle *handle);

/* Blocks, so call it off the loop. -ENOTCONN means that trying again may help. */
int remote_connect(const struct remote_address *address, struct nbd_handle **handle,
                   struct error *error);
/* The same on a connected socket, which it takes over. */
int remote_connect_socket(const struct remote_address *address, int socket,
                          struct nbd_handle **handle, struct error *error);
/* Takes the handle and any server over, and copies the address. */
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
/*
 * Ends a server of our own, or only one that may write; the next request starts another. Call it
 * until it gives true.
 */
bool remote_rest(struct device *device, bool only_from_writing);
/* The size of the export on the connection that it has; 0 while there is none. */
uint64_t remote_reach(const struct device *device);
/* For a device that is flushed and idle. It gives up a connection to a smaller export. */
void remote_set_size(struct device *device, uint64_t size_bytes);
/* The one from its address. Any thread may ask. */
struct own_server *remote_server(const struct device *device);
