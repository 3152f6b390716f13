#include "common/seen.h"

#include <stdlib.h>

#include "common/memory.h"
#include "common/random.h"

#define WAYS 4U
#define MARK_BITS 16U
/* So many consecutive numbers share a cache line. */
#define NEIGHBOURS 8U
#define SETS_MIN 256U

void seen_fit(struct seen *seen, uint64_t room)
{
    uint64_t wanted = room ? round_up(max_u64(room / WAYS, SETS_MIN), NEIGHBOURS) : 0;
    if (wanted <= 2 * seen->set_count && seen->set_count <= 2 * wanted)
        return;
    free(seen->sets);
    *seen = (struct seen){wanted ? must_calloc(wanted, sizeof(uint64_t)) : NULL, wanted};
}

static uint64_t *set_of(const struct seen *seen, uint64_t number, uint64_t *mark)
{
    uint64_t hash = hash_u64(number / NEIGHBOURS + 1);
    uint64_t line = (uint64_t)(((unsigned __int128)hash * (seen->set_count / NEIGHBOURS)) >> 64);
    *mark = (uint16_t)hash ?: 1;
    return &seen->sets[line * NEIGHBOURS + (number + (hash >> MARK_BITS)) % NEIGHBOURS];
}

bool seen_take(struct seen *seen, uint64_t number)
{
    uint64_t mark, *set = seen->sets ? set_of(seen, number, &mark) : NULL;
    for (unsigned shift = 0; set && shift < WAYS * MARK_BITS; shift += MARK_BITS) {
        if ((uint16_t)(*set >> shift) != mark)
            continue;
        uint64_t newer = (UINT64_C(1) << shift) - 1;
        *set = (*set & newer) | (*set >> MARK_BITS & ~newer);
        return true;
    }
    return false;
}

void seen_add(struct seen *seen, uint64_t number)
{
    uint64_t mark, *set = seen->sets ? set_of(seen, number, &mark) : NULL;
    seen_take(seen, number);
    if (set)
        *set = *set << MARK_BITS | mark;
}
