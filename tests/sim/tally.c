#include "tally.h"

#include <inttypes.h>
#include <stddef.h>
#include <stdio.h>

#include "common/bounds.h"

#define TALLY_ROW(name, meaning) {offsetof(struct tally, name), meaning},
static const struct row {
    size_t offset;
    const char *meaning;
} rows[] = {TALLIES(TALLY_ROW)};

static uint64_t count_of(const struct tally *tally, const struct row *row)
{
    return *(const uint64_t *)((const char *)tally + row->offset);
}

uint64_t tally_points(const struct tally *tally)
{
    return tally->process_deaths + tally->power_losses;
}

void tally_print(const struct tally *tally)
{
    printf("%" PRIu64 " crash points passed:\n", tally_points(tally));
    for (const struct row *row = rows; row < rows + ARRAY_LENGTH(rows); row++)
        printf("%12" PRIu64 " %s\n", count_of(tally, row), row->meaning);
}

const char *tally_first_gap(const struct tally *tally)
{
    for (const struct row *row = rows; row < rows + ARRAY_LENGTH(rows); row++)
        if (count_of(tally, row) == 0)
            return row->meaning;
    return NULL;
}
