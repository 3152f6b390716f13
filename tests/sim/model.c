#include "model.h"

#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "common/random.h"

#define SECTOR_WORDS (SECTOR_BYTES / sizeof(uint64_t))

static void raise_to(uint32_t *number, uint32_t least)
{
    *number = *number < least ? least : *number;
}

struct model model_new(unsigned disk, uint64_t disk_bytes, uint32_t unit_bytes)
{
    INVARIANT(unit_bytes >= MODEL_UNIT_BYTES_MIN && SECTOR_BYTES % unit_bytes == 0);
    uint64_t count = disk_bytes / unit_bytes;
    return (struct model){.disk = disk,
                          .unit_bytes = unit_bytes,
                          .count = count,
                          .units = must_calloc(count, sizeof(struct unit))};
}

struct model model_copy(const struct model *model)
{
    struct model copy = *model;
    copy.units = must_realloc(NULL, model->count, sizeof(struct unit));
    memcpy(copy.units, model->units, model->count * sizeof(struct unit));
    return copy;
}

void model_free(struct model *model)
{
    free(model->units);
    model->units = NULL;
}

struct unit_range model_range(const struct model *model, uint64_t offset, uint64_t length)
{
    return (struct unit_range){offset / model->unit_bytes,
                               min_u64((offset + length) / model->unit_bytes, model->count)};
}

void model_fill(const struct model *model, struct unit_range range, uint32_t change, uint8_t *data)
{
    for (uint64_t unit = range.first; unit < range.end; unit++, data += model->unit_bytes) {
        uint64_t words[SECTOR_WORDS];
        uint64_t pattern = hash_u64((uint64_t)(model->disk + 1) << 56 | unit << 32 | change);
        for (size_t i = 0; i < SECTOR_WORDS; i++)
            words[i] = pattern + i;
        words[0] = change;
        memcpy(data, words, model->unit_bytes);
    }
}

void model_begin_change(struct model *model, struct unit_range range)
{
    for (struct unit *unit = model->units + range.first; unit < model->units + range.end; unit++) {
        unit->changing++;
        unit->seen = 0;
    }
}

void model_end_change(struct model *model, struct unit_range range)
{
    for (struct unit *unit = model->units + range.first; unit < model->units + range.end; unit++) {
        unit->changing--;
        unit->settled = model->last_request;
    }
}

void model_allow_zeroes(struct model *model, struct unit_range range, uint32_t change)
{
    for (struct unit *unit = model->units + range.first; unit < model->units + range.end; unit++)
        raise_to(&unit->zeroed, change);
}

void model_allow_anything(struct model *model, struct unit_range range, uint32_t change)
{
    for (struct unit *unit = model->units + range.first; unit < model->units + range.end; unit++)
        raise_to(&unit->undefined, change);
}

void model_allow_undoing(struct model *model, struct unit_range range, uint32_t change)
{
    for (struct unit *unit = model->units + range.first; unit < model->units + range.end; unit++)
        raise_to(&unit->unsteady, change);
}

void model_answer(struct model *model, struct unit_range range, uint32_t change, bool is_durable)
{
    for (struct unit *unit = model->units + range.first; unit < model->units + range.end; unit++) {
        raise_to(&unit->answered, change);
        raise_to(&unit->flushed, is_durable ? change : 0);
    }
}

void model_rot(struct model *model, struct unit_range range)
{
    for (struct unit *unit = model->units + range.first; unit < model->units + range.end; unit++)
        unit->rotten = model->last_request;
}

uint32_t model_floor(const struct model *model, uint64_t unit)
{
    return model->may_lose_unflushed ? model->units[unit].flushed : model->units[unit].answered;
}

uint32_t *model_floors(const struct model *model, struct unit_range range, bool for_flush)
{
    uint32_t *floors = must_realloc(NULL, range.end - range.first + 1, sizeof(*floors));
    for (uint64_t i = range.first; i < range.end; i++)
        floors[i - range.first] = for_flush ? model->units[i].answered : model_floor(model, i);
    return floors;
}

void model_flush(struct model *model, const uint32_t *floors)
{
    for (uint64_t i = 0; i < model->count; i++)
        raise_to(&model->units[i].flushed, floors ? floors[i] : model->units[i].answered);
}

void model_crash(struct model *model, bool loses_unflushed)
{
    model->may_lose_unflushed = false;
    for (struct unit *unit = model->units; unit < model->units + model->count; unit++) {
        unit->answered = loses_unflushed ? unit->flushed : unit->answered;
        unit->changing = unit->seen = 0;
    }
}

/* The number of the write that a unit's data claims to be from; 0 for zeroes. */
static uint32_t change_named(const uint8_t *data)
{
    uint64_t change;
    memcpy(&change, data, sizeof(change));
    return (uint32_t)change;
}

const char *model_judge(const struct model *model, uint64_t unit, uint32_t floor,
                        const uint8_t *data)
{
    static const uint8_t zeroes[SECTOR_BYTES];
    const struct unit *state = &model->units[unit];
    if (memcmp(data, zeroes, model->unit_bytes) == 0)
        return state->zeroed >= floor ? NULL : "zeroes in place of data";
    uint32_t change = change_named(data);
    uint8_t expected[SECTOR_BYTES];
    model_fill(model, (struct unit_range){unit, unit + 1}, change, expected);
    if (memcmp(data, expected, model->unit_bytes) != 0)
        return "data that was never written there";
    if (change > model->last_request)
        return "a write that came later";
    return change >= floor || state->undefined >= floor ? NULL : "an old value";
}

bool model_is_rotten(const struct model *model, struct unit_range range, const uint32_t *floors)
{
    for (uint64_t i = range.first; i < range.end; i++) {
        const struct unit *unit = &model->units[i];
        if (unit->rotten && unit->rotten >= (floors ? floors[i - range.first] : unit->answered))
            return true;
    }
    return false;
}

enum reading model_note_reading(struct model *model, uint64_t unit, uint32_t read,
                                const uint8_t *data)
{
    struct unit *state = &model->units[unit];
    if (state->changing || state->settled >= read || state->unsteady > state->answered ||
        model->may_lose_unflushed)
        return READING_FIRST;
    uint32_t before = state->seen;
    state->seen = change_named(data) + 1;
    if (!before)
        return READING_FIRST;
    return before == state->seen ? READING_SAME : READING_DIFFERENT;
}
