/*
 * A backing is the slow disk behind a client. It is opened off the loop, where it can be read with
 * calls that block, and is then turned into a device for the engine.
 *
 * Each kind of backing is one table of functions, in backing/. No other code asks which kind it
 * has. A kind answers two separate questions: whether the disk is known by a local file, and
 * whether its data passes through a connection that can break. A raw image has only the file, and
 * an NBD export only the connection. A qcow2 image has the file, and its connection hides behind
 * the device, which starts a new server whenever it needs one.
 */
#pragma once

#include "config/config.h"
#include "device/real_loop.h"
#include "disk/evidence/claim.h"
#include "disk/evidence/file_state.h"
#include "disk/evidence/identity.h"

#define LOCK_PATIENCE_NS (3 * NS_PER_S)

struct backing {
    /* The caller sets these before backing_open. */
    const struct client_config *config;
    bool read_only, use_direct;
    uint64_t lock_patience_ns;

    const struct backing_kind *kind;
    struct disk_record record; /* with no stamp */
    struct file file;          /* by which the disk is known; closed if it has none */
    enum times_kind times;

    /* Only the kind's own functions use these. */
    struct nbd_handle *handle;
    struct qemu_server *server;
    uint64_t chain_changed_ns;
};

/* Every kind has every function, but one that can never grow has no `grow`. */
struct backing_kind {
    /* The disk is known by `file`, so the watch looks at that file and at its path. */
    bool has_file;
    /* No other process writes that file for us, so any that does is a stranger. */
    bool is_written_here;
    bool (*accepts)(const struct client_config *config);
    /* False if only another tool can grow the open disk; `grow` is then not called. */
    bool (*can_grow)(const struct backing *backing);

    /* These may block, so they are called off the loop. */
    /* Locks the disk, and sets its size, its identity, and any `file` and `times`. */
    int (*open)(struct backing *backing, struct error *error);
    /* It is also called after `open` has failed, but not after `into_device`. */
    void (*close)(struct backing *backing);
    int (*read)(struct backing *backing, uint64_t offset, uint32_t length, void *data);
    /* False if a read has had to give the disk up. */
    bool (*is_open)(const struct backing *backing);
    /* Refuses what looks like an image in another format, or a cache. */
    int (*check_format)(struct backing *backing, struct error *error);
    /* All zeroes if the disk has no file. */
    struct file_state (*state)(const struct backing *backing);
    /* Lets qemu's tools read the disk during a freeze, or shuts them out again. */
    void (*admit_readers)(const struct backing *backing, bool admits);
    /* The size that the disk has now, which another program may have raised; or 0. */
    int (*measure)(const struct backing *backing, uint64_t *size_bytes, struct error *error);
    /* Adds zeroes, durably or not at all. The device is at rest meanwhile. */
    int (*grow)(const struct backing *backing, struct device *device, uint64_t size_bytes,
                struct error *error);

    /* The rest run on the loop. The device owns the descriptors; they last until it is closed. */
    struct device *(*into_device)(struct backing *backing, struct real_loop *real);
    /*
     * These take that device, or NULL while its file has dropped out. device/remote.h describes
     * the functions of the same names.
     */
    uint64_t (*connection)(const struct device *device);
    void (*vet_connections)(struct device *device, void (*reconnected)(void *context),
                            void *context);
    bool (*is_on_trial)(const struct device *device);
    void (*admit)(struct device *device);
    bool (*cannot_flush)(const struct device *device);
    bool (*rest)(struct device *device, bool only_from_writing);
    uint64_t (*reach)(const struct device *device);
    /* For a disk that has this size now, and a device that is flushed and has no request. */
    void (*set_size)(struct backing *backing, struct device *device, uint64_t size_bytes);
};

/* Chooses the kind and opens the disk. It blocks, and leaves nothing open if it fails. */
int backing_open(struct backing *backing, struct error *error);
/* The hash of samples that release 0.1.0 kept for a disk of that size; 0 if it cannot be read. */
uint64_t backing_fingerprint(struct backing *backing, uint64_t size_bytes);
/* A descriptor for writers_heard_other, or -1. */
int backing_listen(const struct backing *backing);
struct claim_site backing_claim_site(const struct backing *backing, const char *state_dir);
