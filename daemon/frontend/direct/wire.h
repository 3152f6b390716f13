/* The numbers of the NBD protocol, from the NetworkBlockDevice project's specification. */
#pragma once

#include "common/util.h"

#define WIRE_SERVER_MAGIC UINT64_C(0x4e42444d41474943)
#define WIRE_OPTION_MAGIC UINT64_C(0x49484156454f5054)
#define WIRE_OPTION_REPLY_MAGIC UINT64_C(0x3e889045565a9)
#define WIRE_REQUEST_MAGIC 0x25609513U
#define WIRE_SIMPLE_REPLY_MAGIC 0x67446698U
#define WIRE_CHUNK_MAGIC 0x668e33efU

#define WIRE_OPTION_HEADER_BYTES 16U
#define WIRE_REQUEST_BYTES 28U
#define WIRE_STRING_BYTES_MAX 4096U
#define WIRE_EXPORT_PADDING_BYTES 124U

enum wire_handshake_flag {
    WIRE_FIXED_NEWSTYLE = 1 << 0,
    WIRE_NO_ZEROES = 1 << 1,
};

enum wire_option {
    WIRE_OPT_EXPORT_NAME = 1,
    WIRE_OPT_ABORT = 2,
    WIRE_OPT_LIST = 3,
    WIRE_OPT_STARTTLS = 5,
    WIRE_OPT_INFO = 6,
    WIRE_OPT_GO = 7,
    WIRE_OPT_STRUCTURED_REPLY = 8,
    WIRE_OPT_LIST_META_CONTEXT = 9,
    WIRE_OPT_SET_META_CONTEXT = 10,
};

#define WIRE_REP_ACK 1U
#define WIRE_REP_SERVER 2U
#define WIRE_REP_INFO 3U
#define WIRE_REP_META_CONTEXT 4U
#define WIRE_REP_ERR_UNSUP 0x80000001U
#define WIRE_REP_ERR_POLICY 0x80000002U
#define WIRE_REP_ERR_INVALID 0x80000003U
#define WIRE_REP_ERR_UNKNOWN 0x80000006U
#define WIRE_REP_ERR_TOO_BIG 0x80000009U

enum wire_info {
    WIRE_INFO_EXPORT = 0,
    WIRE_INFO_NAME = 1,
    WIRE_INFO_BLOCK_SIZE = 3,
};

enum wire_export_flag {
    WIRE_HAS_FLAGS = 1 << 0,
    WIRE_READ_ONLY = 1 << 1,
    WIRE_SEND_FLUSH = 1 << 2,
    WIRE_SEND_FUA = 1 << 3,
    WIRE_SEND_TRIM = 1 << 5,
    WIRE_SEND_ZEROES = 1 << 6,
    WIRE_SEND_DF = 1 << 7,
    WIRE_CAN_MULTI_CONN = 1 << 8,
    WIRE_SEND_CACHE = 1 << 10,
    WIRE_SEND_FAST_ZERO = 1 << 11,
};

enum wire_command {
    WIRE_CMD_READ,
    WIRE_CMD_WRITE,
    WIRE_CMD_DISCONNECT,
    WIRE_CMD_FLUSH,
    WIRE_CMD_TRIM,
    WIRE_CMD_CACHE,
    WIRE_CMD_ZERO,
    WIRE_CMD_BLOCK_STATUS,
    WIRE_COMMANDS,
};

enum wire_command_flag {
    WIRE_FUA = 1 << 0,
    WIRE_NO_HOLE = 1 << 1,
    WIRE_DONT_FRAGMENT = 1 << 2,
    WIRE_ONE_EXTENT = 1 << 3,
    WIRE_FAST_ZERO = 1 << 4,
};

#define WIRE_CHUNK_IS_LAST 1U

enum wire_chunk {
    WIRE_CHUNK_DATA = 1,
    WIRE_CHUNK_BLOCK_STATUS = 5,
    WIRE_CHUNK_ERROR = 0x8001,
};

enum wire_error {
    WIRE_EPERM = 1,
    WIRE_EIO = 5,
    WIRE_ENOMEM = 12,
    WIRE_EINVAL = 22,
    WIRE_ENOSPC = 28,
    WIRE_ENOTSUP = 95,
    WIRE_ESHUTDOWN = 108,
};

/* The id is the server's to choose. It must never change, as connections outlive a restart. */
#define WIRE_ALLOCATION_CONTEXT "base:allocation"
#define WIRE_ALLOCATION_ID 1U

/* Numbers are big-endian, of `width` bytes. */
static inline uint64_t wire_get(const uint8_t *at, unsigned width)
{
    uint64_t value = 0;
    for (unsigned i = 0; i < width; i++)
        value = value << 8 | at[i];
    return value;
}

/* Gives the place after the number. */
static inline uint8_t *wire_put(uint8_t *at, unsigned width, uint64_t value)
{
    for (unsigned i = 0; i < width; i++)
        at[i] = (uint8_t)(value >> 8 * (width - 1 - i));
    return at + width;
}
