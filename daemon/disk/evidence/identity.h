/*
 * Knows a backing disk by more than its path. An identity is a text: a stem, which is all that
 * release 0.1.0 recorded, and a suffix where more is known. Caches and claims store these texts,
 * so the text of a given disk must never change.
 *
 *   file:INODE:BIRTH:GENERATION   ;fs=    the file system, and on btrfs the subvolume
 *   block:SERIAL_OR_PATH:START    ;file=  a loop device's file and offset
 *                                 ;part=  an NVMe namespace, or what else is known of a loop device
 *   uri:HASH
 *
 * A qcow2 image ends in ";qcow2=" and a digest of its backing chain. That part is the view: it says
 * how the file is read, while the rest says which file it is.
 */
#pragma once

#include "common/disk_format.h"
#include "device/file.h"
#include "store/disk_record.h"

void identify_file(const struct file *file, const char *path, char identity[DISK_MARK_MAX + 1]);
void identify_uri(const char *uri, char identity[DISK_MARK_MAX + 1]);
/* False if the text has no room for it. */
bool identity_add_qcow2_view(char identity[DISK_MARK_MAX + 1], uint64_t chain_digest);
/* The end of the text, which is empty for a raw disk. */
const char *identity_view(const char *identity);
enum disk_format identity_format(const char *identity);

/* Gives the stem, which names the claims of release 0.1.0. */
void identity_in_first_release(const char *identity, char stem[DISK_MARK_MAX + 1]);
/* True for one disk in any view, also if `recorded` is what release 0.1.0 called it. */
bool identity_matches(const char *recorded, const char *found);
/* True for one file, and also for a file and its snapshot or clone in another file system. */
bool identity_same_inode(const char *one, const char *other);
/*
 * False if an unrelated disk can come to have this identity, so that only the contents can tell.
 * Even a strong identity is shared by a block-level copy of a whole file system.
 */
bool identity_is_strong(const char *identity);
