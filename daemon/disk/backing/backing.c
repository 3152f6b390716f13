#include "disk/backing.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "common/memory.h"
#include "disk/backing/kinds.h"

#define FINGERPRINT_HEAD_BYTES (128 * KIB)
#define FINGERPRINT_SAMPLES 16U

/* The first kind that accepts a config gets it. The last one accepts any. */
static const struct backing_kind *const kinds[] = {&backing_nbd, &backing_qcow2, &backing_raw};

static const struct backing_kind *kind_for(const struct client_config *config)
{
    size_t i = 0;
    while (i + 1 < ARRAY_LENGTH(kinds) && !kinds[i]->accepts(config))
        i++;
    INVARIANT(kinds[i]->accepts(config));
    return kinds[i];
}

int backing_open(struct backing *backing, struct error *error)
{
    const struct client_config *config = backing->config;
    backing->kind = kind_for(config);
    backing->file = FILE_CLOSED;
    backing->record = (struct disk_record){0};
    backing->times = TIMES_NONE;
    memcpy(backing->record.name, config->name, sizeof(config->name));
    memcpy(backing->record.locator, config->backing, sizeof(config->backing));
    int result = backing->kind->open(backing, error);
    if (result == 0 && backing->record.size_bytes > DISK_BYTES_MAX)
        result = error_set(error, -EFBIG, "%s is larger than 1 PiB, the most for a disk",
                           config->backing);
    if (result < 0)
        backing->kind->close(backing);
    return result;
}

uint64_t backing_fingerprint(struct backing *backing, uint64_t size_bytes)
{
    uint8_t *buffer = must_alloc_pages(FINGERPRINT_HEAD_BYTES);
    uint64_t hash = 1;
    for (unsigned i = 0; i <= FINGERPRINT_SAMPLES && hash && size_bytes; i++) {
        uint64_t offset = round_down((size_bytes - 1) / FINGERPRINT_SAMPLES * i, PAGE_BYTES);
        uint64_t length = min_u64(i ? PAGE_BYTES : FINGERPRINT_HEAD_BYTES, size_bytes - offset);
        hash = backing->kind->read(backing, offset, (uint32_t)length, buffer) < 0
                   ? 0
                   : XXH3_64bits_withSeed(buffer, length, hash) | 1;
    }
    free(buffer);
    return hash;
}

int backing_listen(const struct backing *backing)
{
    return backing->kind->is_written_here ? writers_listen(&backing->file) : -1;
}

struct claim_site backing_claim_site(const struct backing *backing, const char *state_dir)
{
    return (struct claim_site){state_dir, &backing->record, &backing->file};
}
