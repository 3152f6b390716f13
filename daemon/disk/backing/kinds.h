/* The kinds of backing. A new one is a file in this folder, and an entry in backing.c's list. */
#pragma once

#include "disk/backing.h"

extern const struct backing_kind backing_nbd, backing_qcow2, backing_raw;

/* What the kinds that have a file share, from raw.c. */
int backing_open_file(struct backing *backing, struct error *error);
void backing_admit_to_file(const struct backing *backing, bool admits);
/* A file counts as one connection that never ends, and so is never on trial. */
uint64_t backing_only_connection(const struct device *device);
bool backing_never(const struct device *device);
void backing_vet_nothing(struct device *device, void (*reconnected)(void *context), void *context);
void backing_admit_nothing(struct device *device);

/* What the kinds that have a `handle` share, from nbd.c. */
int backing_read_handle(struct backing *backing, uint64_t offset, uint32_t length, void *data);
bool backing_has_handle(const struct backing *backing);
void backing_close_handle(struct backing *backing);
int backing_accept_any_format(struct backing *backing, struct error *error);
void backing_set_remote_size(struct backing *backing, struct device *device, uint64_t size_bytes);
