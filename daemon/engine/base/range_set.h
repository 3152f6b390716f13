/* A set of bytes, as sorted ranges. Its memory is bounded: when full, it errs towards more bytes.
 */
#pragma once

#include "common/util.h"

struct range_set {
    struct span {
        uint64_t start, end;
    } * spans;
    size_t count, room;
};

void range_set_add(struct range_set *set, uint64_t start, uint64_t end);
void range_set_remove(struct range_set *set, uint64_t start, uint64_t end);
/* Leaves `from` empty. */
void range_set_move(struct range_set *to, struct range_set *from);
bool range_set_has(const struct range_set *set, uint64_t offset);
uint64_t range_set_bytes(const struct range_set *set);
/* Frees its memory, and leaves it empty. */
void range_set_clear(struct range_set *set);
