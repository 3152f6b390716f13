/* Who is at the other end of an NBD connection. The layout is part of the ring's protocol. */
#pragma once

#include <stdint.h>

enum origin_kind {
    ORIGIN_UNKNOWN, /* every field is zero */
    ORIGIN_PROCESS,
    ORIGIN_USER, /* a process outside the observer's pid namespace */
    ORIGIN_HOST,
};

/* Unused fields are zero, so two origins can be compared with memcmp. */
struct origin {
    uint32_t kind;
    uint32_t id;            /* of the process or the user */
    uint64_t pid_namespace; /* the inode of the observer's pid namespace */
    uint8_t address[16];    /* IPv6, or IPv4 mapped into it */
};

_Static_assert(sizeof(struct origin) == 32, "another layout needs a new RING_VERSION");
