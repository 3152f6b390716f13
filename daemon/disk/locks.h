/* Keeps other programs away from a file that we write, for as long as it stays open. */
#pragma once

#include "device/file.h"

/*
 * Waits that long for an earlier holder: the writes of a killed process go on landing until its
 * locks are gone. -EBUSY if another nbdcache holds it, -ETXTBSY if qemu does.
 */
int lock_file(const struct file *file, bool read_only, uint64_t patience_ns);
/* Lets qemu's tools read a file that is locked for writing, or shuts them out again. */
void lock_admit_readers(const struct file *file, bool admits);
/* Only the first kind of lock, on any descriptor. */
int lock_descriptor(int fd, bool shared, uint64_t patience_ns);
/* Whether nbdcache or qemu holds the file against such a use. It takes no lock itself. */
bool lock_is_held(int fd, bool read_only);
