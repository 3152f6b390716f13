/*
 * Knows a backing disk by more than its path. An identity is a text: a stem, which is all that
 * release 0.1.0 recorded, and a suffix where more is known. Caches and claims store these texts,
 * so the text of a given disk must never change.
 *
 *   file:INODE:BIRTH:GENERATION   ;fs=    the file system, and on btrfs the subvolume
 *   block:SERIAL_OR_PATH:START    ;file=  a loop device's file and offset
 *                                 ;part=  an NVMe namespace, or what else is known of a loop device
 *   uri:HASH
 */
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

/* Gives the stem, which names the claims of release 0.1.0. */
void identity_in_first_release(const char *identity, char stem[DISK_MARK_MAX + 1]);
/* True for equal texts, and if `recorded` is what release 0.1.0 called the disk `found`. */
bool identity_matches(const char *recorded, const char *found);
/* True for one file, and also for a file and its snapshot or clone in another file system. */
bool identity_same_inode(const char *one, const char *other);
/*
 * False if an unrelated disk can come to have this identity, so that only the contents can tell.
 * Even a strong identity is shared by a block-level copy of a whole file system.
 */
bool identity_is_strong(const char *identity);

struct stamp stamp_of_file(const struct file *file);
/* Of a few samples within that size; 0 if they cannot be read. */
uint64_t fingerprint_of(disk_reader *read, void *disk, uint64_t size_bytes);
void stamp_format(const struct stamp *stamp, char text[DISK_MARK_MAX + 1]);
/* False for the empty text of a disk that was in use. */
bool stamp_parse(const char *text, struct stamp *stamp);
