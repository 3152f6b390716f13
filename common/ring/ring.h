/*
 * The protocol between the plugin and the daemon. The plugin connects to RUN_DIR/rings/NAME.sock
 * and gets a greeting with a sealed memfd that holds a struct ring. From then on a byte on the
 * socket is a doorbell, and its end is the end of the session.
 *
 * The greeting comes once the disk is open, which can take a while. If the disk cannot be served,
 * it has RING_REFUSAL_MAGIC and no memfd, and the reason follows as text until the socket ends.
 *
 * The plugin fills a free slot and sets its bit in `submitted`. The daemon copies the descriptor
 * once, checks the copy, and answers through the slot's `state`, which is a futex.
 *
 * A field may be added without a new RING_VERSION only in unused room, and only if the zero that an
 * older release leaves there keeps the older behaviour.
 */
#pragma once

#include <stdatomic.h>

#include "common/extent.h"
#include "common/origin.h"

#define RING_MAGIC 0x6e626463U
#define RING_REFUSAL_MAGIC 0x6e626472U
#define RING_REASON_BYTES_MAX 2048U
#define RING_VERSION 1U
#define RING_SLOTS 64U
#define RING_SLOT_BYTES MIB
#define RING_DIRECTORY "rings"
#define SOCKET_SUFFIX ".sock"

struct ring_greeting {
    uint32_t magic, version;
    uint64_t size_bytes;
    uint32_t read_only;
    uint32_t block_bytes;
};

enum ring_command {
    RING_READ,
    RING_WRITE,
    RING_FLUSH,
    RING_TRIM,
    RING_ZERO,
    RING_EXTENTS, /* the answer is a struct extent_list */
    RING_CACHE,
    RING_COMMANDS,
};

static inline bool ring_command_changes(unsigned command)
{
    return command == RING_WRITE || command == RING_TRIM || command == RING_ZERO;
}

enum ring_flag {
    RING_FUA = 1 << 0,
    RING_NO_HOLE = 1 << 1,
    RING_FAST_ZERO = 1 << 2,
};

enum ring_state {
    RING_PENDING,
    RING_SLEEPING, /* pending, and its thread must be woken */
    RING_ANSWERED,
};

struct ring_descriptor {
    uint64_t offset;
    uint32_t length;
    uint16_t command, flags;
};

struct ring_slot {
    _Alignas(64) struct ring_descriptor descriptor;
    int32_t error; /* an errno, or 0 */
    _Atomic uint32_t state;
};

struct ring {
    _Atomic uint64_t submitted;
    _Atomic uint32_t daemon_awake; /* it will look at `submitted` without a doorbell */
    _Atomic uint32_t devices_idle; /* a hint that an answer will come soon */
    struct origin origin;          /* filled before the first request */
    _Atomic uint32_t has_origin;
    struct ring_slot slots[RING_SLOTS];
    uint64_t lineage;              /* of the disk's stamp, filled before the greeting */
    _Atomic uint32_t was_writer;   /* the guest changed the disk through an earlier ring */
    _Atomic uint32_t is_dismissed; /* the session was ended on purpose, by a daemon that goes on */
    _Alignas(4096) uint8_t data[RING_SLOTS][RING_SLOT_BYTES];
};

_Static_assert(offsetof(struct ring, slots) == 64, "moving the slots needs a new RING_VERSION");
_Static_assert(offsetof(struct ring, data) == 8192, "moving the data needs a new RING_VERSION");
