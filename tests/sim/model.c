#include "model.h"

#include <string.h>

#include "common/random.h"

#define SECTOR_WORDS (SECTOR_BYTES / sizeof(uint64_t))

void model_fill(const struct model *model, uint64_t sector, uint32_t change, uint8_t *data)
{
    uint64_t words[SECTOR_WORDS] = {change};
    uint64_t pattern = hash_u64((uint64_t)(model->disk + 1) << 56 | sector << 32 | change);
    for (size_t i = 1; i < SECTOR_WORDS; i++)
        words[i] = pattern + i;
    memcpy(data, words, SECTOR_BYTES);
}

const char *model_judge(const struct model *model, uint64_t sector, uint32_t oldest,
                        const uint8_t *data)
{
    static const uint8_t zeroes[SECTOR_BYTES];
    if (memcmp(data, zeroes, SECTOR_BYTES) == 0)
        return model->zeroed[sector] >= oldest ? NULL : "zeroes in place of data";
    uint64_t change;
    uint8_t expected[SECTOR_BYTES];
    memcpy(&change, data, sizeof(change));
    model_fill(model, sector, (uint32_t)change, expected);
    if (memcmp(data, expected, SECTOR_BYTES) != 0)
        return "data that was never written there";
    if (change > model->last_change)
        return "a write that came later";
    return change >= oldest ? NULL : "an old value";
}

void model_raise(uint32_t *floors, uint64_t first, uint64_t count, uint32_t change)
{
    for (uint64_t sector = first; sector < first + count; sector++)
        floors[sector] = (uint32_t)max_u64(floors[sector], change);
}

void model_flush(struct model *model, const uint32_t *answered_before)
{
    for (uint64_t sector = 0; sector < MODEL_SECTORS; sector++)
        model_raise(model->flushed, sector, 1, answered_before[sector]);
}

void model_lose_power(struct model *model)
{
    memcpy(model->answered, model->flushed, sizeof(model->answered));
}
