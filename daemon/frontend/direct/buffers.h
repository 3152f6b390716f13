/*
 * The buffers for one connection's requests. Their sizes are powers of two, and one that is given
 * back is kept for the next request, so steady work allocates nothing and faults no page in. Those
 * in use and those kept never exceed BUFFERS_BYTES_MAX together. A zeroed set is empty.
 */
#pragma once

#include "common/util.h"

/* Twice the advertised limit of a request, which is what nbdkit tolerates too. */
#define BUFFERS_BYTES_MAX (64 * MIB)
#define BUFFER_SIZES 15U /* from 4 KiB to that */

struct buffers {
    struct spare_buffer *spares[BUFFER_SIZES];
    size_t used_bytes, spare_bytes;
};

/* Aligned to a page. NULL if there is no room now beside `other_bytes`, which count as used. */
void *buffers_take(struct buffers *buffers, size_t bytes, size_t other_bytes);
void buffers_give(struct buffers *buffers, void *buffer, size_t bytes);
void buffers_free_spares(struct buffers *buffers);
