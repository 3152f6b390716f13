/* docs/format.md describes the text. */
#include "disk/evidence/stamp.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define TIMES_LENGTH (2 * 17 + 2)
#define PAGE_NUMBER_BYTES 5U
#define TAIL_BYTES                                                                                 \
    (1 + 4 + 8 + WITNESSES * WITNESS_HASH_BYTES + MOVABLE_WITNESSES * PAGE_NUMBER_BYTES)
#define TAIL_LENGTH ((size_t)TAIL_BYTES / 3 * 4)
#define LINEAGE_LENGTH (1 + 10)

_Static_assert(TAIL_BYTES % 3 == 0, "base 64 needs no padding");
_Static_assert(TIMES_LENGTH + TAIL_LENGTH + LINEAGE_LENGTH <= DISK_MARK_MAX,
               "the record has room for it");
_Static_assert(DISK_BYTES_MAX / (4 * KIB) <= UINT64_C(1) << (8 * PAGE_NUMBER_BYTES), "pages fit");

static const char digits[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

static void put(uint8_t **at, uint64_t value, unsigned bytes)
{
    for (unsigned i = 0; i < bytes; i++)
        *(*at)++ = (uint8_t)(value >> (8 * i));
}

static uint64_t take(const uint8_t **at, unsigned bytes)
{
    uint64_t value = 0;
    for (unsigned i = 0; i < bytes; i++)
        value |= (uint64_t) * (*at)++ << (8 * i);
    return value;
}

static void encode(const uint8_t *bytes, char *text)
{
    for (size_t group = 0; group < TAIL_BYTES / 3; group++, bytes += 3)
        for (int shift = 18; shift >= 0; shift -= 6)
            *text++ = digits[(bytes[0] << 16 | bytes[1] << 8 | bytes[2]) >> shift & 63];
    *text = '\0';
}

static bool decode(const char *text, uint8_t *bytes)
{
    if (strspn(text, digits) < TAIL_LENGTH)
        return false;
    for (size_t group = 0; group < TAIL_BYTES / 3; group++) {
        uint32_t bits = 0;
        for (int i = 0; i < 4; i++)
            bits = bits << 6 | (uint32_t)(strchr(digits, *text++) - digits);
        for (int shift = 16; shift >= 0; shift -= 8)
            *bytes++ = (uint8_t)(bits >> shift);
    }
    return true;
}

void stamp_format(const struct stamp *stamp, char text[DISK_MARK_MAX + 1])
{
    uint8_t tail[TAIL_BYTES], *at = tail;
    put(&at, stamp->flags, 1);
    put(&at, stamp->serial, 4);
    put(&at, stamp->modified_until_ns, 8);
    for (unsigned i = 0; i < WITNESSES; i++)
        put(&at, stamp->witnesses.hashes[i], WITNESS_HASH_BYTES);
    for (unsigned i = 0; i < MOVABLE_WITNESSES; i++)
        put(&at, stamp->witnesses.movable_pages[i], PAGE_NUMBER_BYTES);
    snprintf(text, TIMES_LENGTH + 1, "%016" PRIx64 " %016" PRIx64 " 0 ", stamp->modified_ns,
             stamp->changed_ns);
    encode(tail, text + TIMES_LENGTH);
    if (stamp->lineage)
        snprintf(text + TIMES_LENGTH + TAIL_LENGTH, LINEAGE_LENGTH + 1, " %010" PRIx64,
                 stamp->lineage & LINEAGE_MAX);
}

struct stamp stamp_of_record(const struct disk_record *record)
{
    struct stamp stamp = {.witnesses.size_bytes = record->size_bytes};
    uint8_t tail[TAIL_BYTES];
    const uint8_t *at = tail;
    char *rest;
    stamp.modified_ns = strtoull(record->stamp, &rest, 16);
    stamp.changed_ns = strtoull(rest, &rest, 16);
    stamp.fingerprint = strtoull(rest, &rest, 16);
    /* The first release wrote no tail, and no text at all for a disk that was in use. */
    if (*rest != ' ' || !decode(rest + 1, tail)) {
        stamp.flags = record->stamp[0] ? STAMP_TIMES_MOVE : STAMP_IN_USE;
        stamp.modified_until_ns = stamp.modified_ns;
        return stamp;
    }
    stamp.lineage = strtoull(rest + 1 + TAIL_LENGTH, NULL, 16) & LINEAGE_MAX;
    stamp.flags = (unsigned)take(&at, 1);
    stamp.serial = (uint32_t)take(&at, 4);
    stamp.modified_until_ns = take(&at, 8);
    for (unsigned i = 0; i < WITNESSES; i++)
        stamp.witnesses.hashes[i] = (uint32_t)take(&at, WITNESS_HASH_BYTES);
    for (unsigned i = 0; i < MOVABLE_WITNESSES; i++)
        stamp.witnesses.movable_pages[i] = take(&at, PAGE_NUMBER_BYTES);
    return stamp;
}

bool record_is_in_use(const struct disk_record *record)
{
    return stamp_of_record(record).flags & STAMP_IN_USE;
}
