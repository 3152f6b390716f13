#include "common/seen.h"

#include "common/memory.h"
#include "common/random.h"

#define WAYS 4U
#define MARK_BITS 8U
/* So many consecutive numbers share a cache line. */
#define NEIGHBOURS 16U
#define SETS_MIN 256U

void seen_fit(struct seen *seen, uint64_t room)
{
    uint64_t wanted = room ? round_up(max_u64(room / WAYS, SETS_MIN), NEIGHBOURS) : 0;
    if (wanted <= seen->set_count + seen->set_count / 4 && seen->set_count <= 2 * wanted)
        return;
    free_table(seen->sets, seen->set_count * sizeof(uint32_t));
    *seen = (struct seen){wanted ? must_calloc(wanted, sizeof(uint32_t)) : NULL, wanted};
}

static uint32_t *set_of(const struct seen *seen, uint64_t number, uint32_t *mark)
{
    uint64_t hash = hash_u64(number / NEIGHBOURS + 1);
    uint64_t line = (uint64_t)(((unsigned __int128)hash * (seen->set_count / NEIGHBOURS)) >> 64);
    /* Neighbours have marks of their own, so that they are not mistaken together. */
    *mark = (uint8_t)hash_u64(number + 1) ?: 1;
    return &seen->sets[line * NEIGHBOURS + (number + (hash >> MARK_BITS)) % NEIGHBOURS];
}

bool seen_has(const struct seen *seen, uint64_t number)
{
    uint32_t mark;
    const uint32_t *set = seen->sets ? set_of(seen, number, &mark) : NULL;
    for (unsigned shift = 0; set && shift < WAYS * MARK_BITS; shift += MARK_BITS)
        if ((uint8_t)(*set >> shift) == mark)
            return true;
    return false;
}

bool seen_take(struct seen *seen, uint64_t number)
{
    uint32_t mark, *set = seen->sets ? set_of(seen, number, &mark) : NULL;
    for (unsigned shift = 0; set && shift < WAYS * MARK_BITS; shift += MARK_BITS) {
        if ((uint8_t)(*set >> shift) != mark)
            continue;
        uint32_t newer = (UINT32_C(1) << shift) - 1;
        *set = (*set & newer) | (*set >> MARK_BITS & ~newer);
        return true;
    }
    return false;
}

void seen_add(struct seen *seen, uint64_t number)
{
    uint32_t mark, *set = seen->sets ? set_of(seen, number, &mark) : NULL;
    seen_take(seen, number);
    if (set)
        *set = *set << MARK_BITS | mark;
}
