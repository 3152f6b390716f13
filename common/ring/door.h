/*
 * The protocol between the daemon and an nbdkit that a daemon started, on a packet socket that is
 * called the door. For each NBD connection the plugin knocks with a packet of one byte, and gets
 * back one byte with a socket on which ring.h applies. Every other packet is a notice.
 *
 * A confined nbdkit cannot connect to anything, so it also gets a listening socket, the hatch. When
 * its daemon is gone, the next one connects to the hatch, and that connection is the new door.
 */
#pragma once

#include <stdint.h>

#define DOOR_VERSION 1U

/* Either side ignores a kind that it does not know. */
enum door_notice_kind {
    /* From the daemon. */
    DOOR_WELCOME, /* the first on a new door, with DOOR_VERSION and a pipe for messages */
    DOOR_TIMEOUT, /* the milliseconds for which to wait for the next daemon */
    DOOR_QUIT,

    /* From the plugin, in this order after each welcome. */
    DOOR_HELLO,   /* with DOOR_VERSION */
    DOOR_LINKED,  /* each of its connections has a new ring */
    DOOR_SETTLED, /* each change that it held is answered */

    DOOR_ALIVE, /* from the plugin, each second between the last two */
};

struct door_notice {
    uint32_t kind, value;
};
