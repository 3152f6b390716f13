/* The product's limits. Input beyond them is refused. */
#pragma once

#include "common/util.h"

#define SECTOR_BYTES 512U
#define BLOCK_BYTES_MIN 4096U
#define BLOCK_BYTES_MAX 65536U

#define CLIENTS_MAX 1024U
#define CLIENT_NAME_MAX 64U /* bytes, without the terminator */
#define LOCATOR_MAX 1024U   /* a backing disk's path or URI */
#define DISK_BYTES_MAX (1024 * TIB)

#define PAYLOAD_BYTES_MAX (32 * MIB) /* of one NBD request */

#define CACHE_DEVICES_MAX 16U
#define CACHE_DEVICE_BYTES_MIN (4 * MIB)
