/*
 * What the cache knows of the state in which it left a disk. It is kept as a text in the client's
 * record, and is true at every moment, so that it can also be believed after a crash.
 */
#pragma once

#include "disk/evidence/witness.h"
#include "store/disk_record.h"

enum stamp_flag {
    /* The disk may have a claim, and writes of ours that are not flushed. */
    STAMP_IN_USE = 1 << 0,
    /* The claim is on the disk's file, as an extended attribute. */
    STAMP_MARKED = 1 << 1,
    /* Something else wrote the disk while it was held. */
    STAMP_OVERWRITTEN = 1 << 2,
    /* A write is known to move the file's time of modification. */
    STAMP_TIMES_MOVE = 1 << 3,
    /* No witness is known, because none could be read. */
    STAMP_UNREAD = 1 << 4,
    /* The disk may have lost answered writes, and nobody has accepted that. */
    STAMP_LOST_WRITES = 1 << 5,
};

#define LINEAGE_MAX ((UINT64_C(1) << 40) - 1)

/* Each number is 0 where it is not known. */
struct stamp {
    unsigned flags;
    uint32_t serial; /* grows whenever the disk is claimed or let go */
    /*
     * A random number that stays for as long as the disk is known to hold what guests wrote through
     * this cache. A guest's connection outlives a restart only if it finds the same one.
     */
    uint64_t lineage;
    /* The file's time of modification lies between these two, unless someone else wrote it. */
    uint64_t modified_ns, modified_until_ns;
    uint64_t changed_ns; /* its time of change, if it is not in use */
    struct witnesses witnesses;
    uint64_t fingerprint; /* what the first release kept in place of witnesses */
};

struct stamp stamp_of_record(const struct disk_record *record);
void stamp_format(const struct stamp *stamp, char text[DISK_MARK_MAX + 1]);

/* True if the disk was not let go in good order, as after a crash. */
bool record_is_in_use(const struct disk_record *record);
