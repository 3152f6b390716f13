/*
 * Flushes a client's backing disk, and keeps track of what that disk may have lost.
 *
 * 1. One flush runs at a time. Those who ask meanwhile share the next one.
 * 2. A flush that fails may have dropped earlier writes, although the next one succeeds. So whoever
 *    relies on a write compares flusher_failures from before that write and after the flush.
 * 3. qemu retries a flush that failed. So none of the guest's flushes succeeds while a range that
 *    may be lost is neither written again nor given up by the administrator.
 */
#pragma once

#include "engine/core/client.h"

struct flusher *flusher_new(struct client *client);
void flusher_free(struct flusher *flusher);
void flusher_attach(struct client *client);

void flusher_flush(struct client *client, struct waiter *waiter);
/* Waits until the guest's changes to the disk are flushed. False if they are already. */
bool flusher_await_changes(struct client *client, struct waiter *waiter);

/* For each request that the disk has carried out for a guest. */
void flusher_note_disk_io(struct client *client, const struct io *io);
/* The guest's next flush has to reach the disk. */
void flusher_note_change(struct client *client);
/* For a change that the guest gets back as done, with flusher_losses from its beginning. */
void flusher_note_rewrite(struct client *client, struct byte_range range, uint64_t losses_before);
/* Fails the guest's flushes that are waiting, or else the next one. */
void flusher_note_loss(struct client *client, int error);

/* The error that the guest's next flush must give, or 0. */
int flusher_unreported(const struct client *client);
int flusher_take_unreported(struct client *client);
uint64_t flusher_failures(const struct client *client);
int flusher_last_error(const struct client *client);
/* How often answered writes may have been lost. */
uint64_t flusher_losses(const struct client *client);
/* Nothing on the disk waits for a flush. */
bool flusher_is_idle(const struct client *client);
bool flusher_has_lost(const struct client *client);
uint64_t flusher_lost_bytes(const struct client *client);
