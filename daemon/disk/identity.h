/* Knows a backing disk by more than its path, and tells whether it changed while we were away. */
#pragma once

#include "device/file.h"
#include "store/disk_record.h"

/* Each part is 0 where it is not known. */
struct stamp {
    uint64_t modified_ns, changed_ns;
    uint64_t fingerprint;
};

typedef int disk_reader(void *disk, uint64_t offset, uint32_t length, void *data);

void identify_file(const struct file *file, const char *path, char identity[DISK_MARK_MAX + 1]);
void identify_uri(const char *uri, char identity[DISK_MARK_MAX + 1]);

struct stamp stamp_of_file(const struct file *file);
/* Of a few samples within that size; 0 if they cannot be read. */
uint64_t fingerprint_of(disk_reader *read, void *disk, uint64_t size_bytes);
void stamp_format(const struct stamp *stamp, char text[DISK_MARK_MAX + 1]);
/* False for the empty text of a disk that was in use. */
bool stamp_parse(const char *text, struct stamp *stamp);
