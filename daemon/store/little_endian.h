/* The format's integers, of one to eight bytes. */
#pragma once

#include <endian.h>
#include <stdint.h>
#include <string.h>

static inline void put(uint8_t *at, unsigned bytes, uint64_t value)
{
    value = htole64(value);
    memcpy(at, &value, bytes);
}

static inline uint64_t get(const uint8_t *at, unsigned bytes)
{
    uint64_t value = 0;
    memcpy(&value, at, bytes);
    return le64toh(value);
}
