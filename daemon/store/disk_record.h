/* What the cache remembers about a client's backing disk. The store only keeps these texts. */
#pragma once

#include "common/bounds.h"

#define DISK_MARK_MAX 255U

struct disk_record {
    char name[CLIENT_NAME_MAX + 1];
    char locator[LOCATOR_MAX + 1];    /* an absolute path or a URI */
    char identity[DISK_MARK_MAX + 1]; /* tells this disk from any other, wherever it is */
    char stamp[DISK_MARK_MAX + 1];    /* the state in which the cache left the disk */
    uint64_t size_bytes;
};
