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
