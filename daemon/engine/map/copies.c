#include "engine/map/copies.h"

#include <Judy.h>

#include "common/memory.h"

/* So many originals share an entry of the map, which then costs about a byte for each slot. */
#define GROUP_SLOTS 8U

void copies_destroy(struct copies *copies)
{
    JudyLFreeArray(&copies->groups, PJE0);
}

static void count_sound(struct copies *copies, slot_id copy, int step)
{
    const struct slot_table *slots = copies->slots;
    if (!copy_doubts(copies, copy))
        copies->sound[slot_member(slots, slot_at(slots, copy)->colder)][slot_member(slots, copy)] +=
            (uint32_t)step;
}

void copies_add(struct copies *copies, slot_id original, slot_id copy)
{
    struct slot *slot = slot_at(copies->slots, copy);
    INVARIANT(!slot->mapped && slot->pins == 0);
    INVARIANT(slot_member(copies->slots, original) != slot_member(copies->slots, copy));
    PPvoid_t entry = JudyLIns(&copies->groups, original / GROUP_SLOTS, PJE0);
    if (entry == PPJERR)
        out_of_memory();
    Word_t *first = (Word_t *)entry;
    slot->colder = original;
    slot->chain = (slot_id)*first;
    slot->uses = 0;
    slot->journalled = true;
    *first = copy;
    slot_pin(copies->slots, copy);
    count_sound(copies, copy, 1);
}

void copies_remove(struct copies *copies, slot_id copy)
{
    const struct slot *slot = slot_at(copies->slots, copy);
    Word_t group = slot->colder / GROUP_SLOTS;
    Word_t *first = (Word_t *)JudyLGet(copies->groups, group, PJE0);
    if (*first != copy) {
        struct slot *before = slot_at(copies->slots, (slot_id)*first);
        while (before->chain != copy)
            before = slot_at(copies->slots, before->chain);
        before->chain = slot->chain;
    } else if (slot->chain) {
        *first = slot->chain;
    } else if (JudyLDel(&copies->groups, group, PJE0) == JERR) {
        out_of_memory();
    }
    count_sound(copies, copy, -1);
    slot_unpin(copies->slots, copy);
}

void copies_set_doubts(struct copies *copies, slot_id copy, unsigned doubts)
{
    count_sound(copies, copy, -1);
    slot_at(copies->slots, copy)->uses = doubts;
    count_sound(copies, copy, 1);
}

slot_id copy_of(const struct copies *copies, slot_id original)
{
    const Word_t *first =
        copies->groups ? (Word_t *)JudyLGet(copies->groups, original / GROUP_SLOTS, PJE0) : NULL;
    slot_id copy = first ? (slot_id)*first : 0;
    while (copy && slot_at(copies->slots, copy)->colder != original)
        copy = slot_at(copies->slots, copy)->chain;
    return copy;
}

slot_id original_of(const struct copies *copies, slot_id id)
{
    const struct slot *slot = slot_at(copies->slots, id);
    if (slot->mapped)
        return id;
    return slot->pins && copy_of(copies, slot->colder) == id ? slot->colder : 0;
}

uint64_t copies_count_safe(const struct copies *copies)
{
    uint64_t count = 0;
    for (unsigned one = 0; copies->groups && one < copies->slots->pool_count; one++) {
        const struct member *members = copies->slots->info->members;
        for (unsigned other = 0; other < copies->slots->pool_count; other++)
            if (!members[one].failed && !members[other].failed)
                count += copies->sound[one][other];
    }
    return count;
}
