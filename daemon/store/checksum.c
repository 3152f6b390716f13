/* The checksum of a cached block. Every byte that passes the SSD passes this too. */
#ifdef HAVE_XXH_DISPATCH
/* This makes XXH3_64bits choose the widest vectors that the processor has. */
#include <xxh_x86dispatch.h>
#else
#include <xxhash.h>
#endif

#include "common/random.h"
#include "store/format.h"

#define CHECKSUM_CLIENT_SHIFT 48

_Static_assert(DISK_BYTES_MAX / BLOCK_BYTES_MIN <= UINT64_C(1) << CHECKSUM_CLIENT_SHIFT,
               "a checksum keeps the client and the block apart");

/* Not a CRC: guest blocks that hold their own CRC would all have the same one. */
uint32_t block_checksum(uint64_t cache_id, uint16_t client, uint64_t block, const void *data,
                        uint32_t block_bytes)
{
    uint64_t place = hash_u64(cache_id ^ ((uint64_t)client << CHECKSUM_CLIENT_SHIFT | block));
    return (uint32_t)hash_u64(XXH3_64bits(data, block_bytes) ^ place);
}
