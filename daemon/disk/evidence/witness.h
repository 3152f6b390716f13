/*
 * A witness is a small range of a disk and the hash of what it holds. Witnesses tell a disk from
 * its older or newer self, and from another disk where no id can be trusted. Most lie at fixed
 * places. The rest lie where the cache wrote lately or will write next, which is where copies of
 * one disk differ.
 */
#pragma once

#include "device/device.h"

#define FIXED_WITNESSES 21U
#define MOVABLE_WITNESSES 10U
#define WITNESSES (FIXED_WITNESSES + MOVABLE_WITNESSES)
#define ALL_WITNESSES ((UINT32_C(1) << WITNESSES) - 1)
#define WITNESS_HASH_BYTES 3U

/* A set of witnesses is a mask, with a bit for each. */
struct witnesses {
    uint64_t size_bytes;        /* of the disk over which the fixed ones are spread */
    uint32_t hashes[WITNESSES]; /* 0 where the content is not known */
    uint64_t movable_pages[MOVABLE_WITNESSES];
};

/* It is empty if the disk is too small to have this witness. */
struct byte_range witness_range(const struct witnesses *witnesses, unsigned index);
uint32_t witness_hash(const void *data, size_t length);
uint32_t witnesses_known(const struct witnesses *witnesses);
/* Those that a change of these bytes would touch. */
uint32_t witnesses_within(const struct witnesses *witnesses, uint64_t offset, uint64_t length);
void witnesses_forget(struct witnesses *witnesses, uint32_t set);
/* Lays them over a disk of another size. Gives those whose range changes, to be forgotten. */
uint32_t witnesses_spread(struct witnesses *witnesses, uint64_t size_bytes);

/* Reads a set of witnesses from a device, all at once. */
struct witness_reading {
    void (*done)(struct witness_reading *reading);
    struct witnesses expected, found; /* a hash that was not found could not be read */
    uint32_t set;
    unsigned in_flight;
    struct io ios[WITNESSES];
};

/* False if the set has nothing to read; then `done` is not called. */
bool witnesses_read(struct witness_reading *reading, struct device *device,
                    const struct witnesses *witnesses, uint32_t set, unsigned io_flags);

enum testimony {
    TESTIMONY_NONE, /* no witness was known */
    TESTIMONY_SAME,
    TESTIMONY_UNREADABLE, /* none differs, but not all could be read */
    TESTIMONY_DIFFERENT,
};

/* Compares the witnesses of a finished reading that were known before it. */
enum testimony witnesses_testify(const struct witness_reading *reading);
