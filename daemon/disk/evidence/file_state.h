/*
 * Asks the kernel about a local disk: where it is, how large it is, when it changed, and who writes
 * it. These calls may block.
 */
#pragma once

#include "device/file.h"

enum times_kind {
    TIMES_NONE,     /* a block device or a server */
    TIMES_DOUBTFUL, /* FUSE, where a write may not move them */
    TIMES_REMOTE,   /* they come from another host's clock, and may come late */
    TIMES_LOCAL,    /* a write sets them at once, from this host's clock */
};

struct file_state {
    int error;              /* a negative errno if the rest could not be had */
    uint64_t device, inode; /* these tell open files apart, but may change with a mount */
    uint64_t size_bytes;
    uint64_t modified_ns, changed_ns; /* 0 for a block device */
};

enum times_kind file_times_kind(const struct file *file);
struct file_state state_of_file(const struct file *file);
/* It gives no size for a block device. */
struct file_state state_of_path(const char *path);
bool is_same_file(const struct file_state *one, const struct file_state *other);

/* True if the path leads to a disk that this recorded identity describes. It takes no lock. */
bool path_has_identity(const char *path, const char *identity);
/* True if the path leads to a file with this identity that is not the open one: its clone. */
bool path_has_twin(const char *path, const char *identity, const struct file *file);

/* Makes the file's times durable, which a flush of its data does not. */
bool file_sync_times(const struct file *file);
/* Returns once a change to the file would give it a later time than the one in `state`. */
void wait_out_timestamp(const struct file_state *state);

/* A descriptor that hears who writes the file, or -1 where the kernel will not say. */
int writers_listen(const struct file *file);
/* True if another process has written the file since the last call. */
bool writers_heard_other(int listener);
