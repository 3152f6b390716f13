/*
 * Works out what a file's device and file system ask of direct IO, such as its alignment, so that
 * no request slips into the page cache unnoticed.
 */
#pragma once

#include "common/util.h"

#define ZFS_MAGIC 0x2fc12fc1U

/* What the kernel says. A figure that it does not give is 0. */
struct file_facts {
    uint32_t file_system; /* its magic number, or 0 for a block device */
    uint32_t page_bytes, sector_bytes, file_system_block_bytes;
    uint32_t direct_offset_bytes, direct_memory_bytes;
    bool refuses_direct;
    uint32_t discard_bytes, discard_offset;
};

struct file_rules {
    uint32_t unit_bytes;   /* direct IO starts and ends at multiples of this */
    uint32_t memory_bytes; /* its buffer starts at a multiple of this, which divides the unit */
    uint32_t hole_bytes;   /* the kernel zeroes what is less than this through the page cache */
    uint32_t discard_bytes, discard_offset; /* a block device frees these, from that offset on */
    uint32_t folio_bytes;                   /* the most that the page cache holds in one piece */
    bool has_whole_locks;                   /* a flock is a lock on every byte */
    bool has_mandatory_locks;               /* it also bars IO on our own other descriptors */
};

struct file_facts file_facts_of(int fd);
struct file_rules file_rules_for(const struct file_facts *facts);
