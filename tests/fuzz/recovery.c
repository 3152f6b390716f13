/*
 * Any journal opens or is refused. Checksums would stop random bytes at the door, so the input
 * becomes well-sealed records with any content, and raw damage besides.
 */
#include <string.h>

#include "fuzz.h"
#include "rig.h"

#define MOVE_BYTES 8

static void forge(struct sim_disk *ssd, const struct superblock *super, uint64_t *position,
                  const uint8_t *move)
{
    struct disk_record disk = {.name = "guest0", .size_bytes = move[2] * KIB};
    struct record record = {.type = move[0] % 8,
                            .entry = {.client = move[1] % 3,
                                      .block = move[2],
                                      .slot = move[3],
                                      .sectors = move[4],
                                      .member = move[5] / 128,
                                      .bad = move[5] & 1,
                                      .checksum = move[6]},
                            .committed = super->log.start + (uint64_t)move[7] * RECORD_UNIT,
                            .disk = &disk};
    uint8_t bytes[RECORD_BYTES_MAX];
    uint32_t length = record_bytes(&record, super->block_bytes);
    record_encode(&record, super->block_bytes, super->log.nonce, *position, bytes);
    sim_disk_poke(ssd, JOURNAL_OFFSET + *position % (super->geometry.journal_bytes - PAGE_BYTES),
                  bytes, length);
    *position =
        record.type == RECORD_PAD ? round_up(*position + 1, PAGE_BYTES) : *position + length;
}

/* Changes a field of both superblocks, and seals them again. */
static void reshape(struct sim_disk *ssd, struct superblock super, const uint8_t *move)
{
    uint8_t page[PAGE_BYTES];
    ((uint8_t *)&super)[(move[1] | move[2] << 8) % sizeof(super)] = move[3];
    for (size_t i = 0; i < CACHE_DEVICES_MAX; i++)
        super.members[i].slots %= 1024;
    superblock_encode(&super, page);
    for (size_t copy = 0; copy < SUPERBLOCK_COPIES; copy++)
        sim_disk_poke(ssd, copy * SUPERBLOCK_STRIDE, page, PAGE_BYTES);
}

static void use(struct rig *rig)
{
    static uint8_t data[64 * KIB];
    rig_attach(rig, 0, true);
    rig_run(rig, 0, (struct request){.type = REQUEST_READ, .length = sizeof(data), .data = data});
    rig_run(rig, 0,
            (struct request){.type = REQUEST_WRITE, .offset = 700, .length = 9000, .data = data});
    rig_call(rig, 0, client_drain);
    rig_stop(rig);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct rig *rig = rig_new((struct rig_shape){.slots = 32, .disk_bytes = 128 * KIB});
    struct sim_disk *ssd = rig->caches[0];
    struct superblock super;
    log_set_level(LOG_LEVEL_SILENT);
    INVARIANT(rig_open(rig) == 0 && superblock_decode(ssd->current, &super) == 0);
    engine_free(rig->engine);
    rig->engine = NULL;
    rig->params.store.salvage = size % 2;
    for (uint64_t position = round_up(super.log.end, PAGE_BYTES); size >= MOVE_BYTES;
         data += MOVE_BYTES, size -= MOVE_BYTES) {
        if (data[0] % 8)
            forge(ssd, &super, &position, data);
        else if (data[0] % 16)
            reshape(ssd, super, data);
        else
            sim_disk_poke(ssd, data[1] % 3 * SUPERBLOCK_STRIDE + (uint64_t)data[2] * data[3],
                          data + 4, 4);
    }
    if (rig_open(rig) == 0)
        use(rig);
    else
        INVARIANT(rig->error.text[0]);
    rig_free(rig);
    return 0;
}
