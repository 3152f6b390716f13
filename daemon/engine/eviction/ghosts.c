#include "engine/eviction/ghosts.h"

#include <Judy.h>

#include "common/memory.h"

/* More than one, so that the list follows a share that shrinks. */
#define TRIM_STEP 4

static void map_put(void **map, Word_t key, Word_t value)
{
    void **place = JudyLIns(map, key, PJE0);
    if (place == PPJERR)
        out_of_memory();
    *(Word_t *)place = value;
}

bool ghosts_take(struct ghosts *ghosts, uint64_t block)
{
    const Word_t *age = (const Word_t *)JudyLGet(ghosts->by_block, block, PJE0);
    if (!age)
        return false;
    JudyLDel(&ghosts->by_age, *age, PJE0);
    JudyLDel(&ghosts->by_block, block, PJE0);
    ghosts->count--;
    return true;
}

void ghosts_add(struct ghosts *ghosts, uint64_t block)
{
    ghosts_take(ghosts, block);
    map_put(&ghosts->by_block, block, ghosts->next_age);
    map_put(&ghosts->by_age, ghosts->next_age++, block);
    ghosts->count++;
}

void ghosts_trim(struct ghosts *ghosts, uint64_t most)
{
    for (unsigned i = 0; i < TRIM_STEP && ghosts->count > most; i++) {
        Word_t age = 0;
        ghosts_take(ghosts, *(const Word_t *)JudyLFirst(ghosts->by_age, &age, PJE0));
    }
}

void ghosts_clear(struct ghosts *ghosts)
{
    JudyLFreeArray(&ghosts->by_block, PJE0);
    JudyLFreeArray(&ghosts->by_age, PJE0);
    ghosts->count = 0;
}
