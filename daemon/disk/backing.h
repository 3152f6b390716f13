/* A backing disk, local or remote, before and after it is a device. Every call blocks. */
#pragma once

#include "config/config.h"
#include "device/real_loop.h"
#include "disk/evidence/claim.h"
#include "disk/evidence/file_state.h"
#include "disk/evidence/identity.h"

#define LOCK_PATIENCE_NS (3 * NS_PER_S)

struct backing {
    const struct client_config *config;
    bool read_only, use_direct;
    uint64_t lock_patience_ns;
    struct file file;
    enum times_kind times;
    struct nbd_handle *handle;
    struct disk_record record; /* with no stamp */
};

/* Set the first four fields before. It locks a local disk. */
int backing_open(struct backing *backing, struct error *error);
void backing_close(struct backing *backing);
/* The hash of samples that release 0.1.0 kept for a disk of that size; 0 if it cannot be read. */
uint64_t backing_fingerprint(struct backing *backing, uint64_t size_bytes);
/* Refuses what looks like an image in another format, or a cache. */
int backing_check_raw(struct backing *backing, struct error *error);
struct claim_site backing_claim_site(const struct backing *backing, const char *state_dir);
/* This one does not block. The device owns the descriptors, which stay usable until it is closed.
 */
struct device *backing_into_device(struct backing *backing, struct real_loop *real);

/* The name of the image format that starts with these 512 bytes, or NULL. */
const char *image_format_of(const uint8_t *sector);
