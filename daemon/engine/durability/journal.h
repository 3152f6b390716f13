/*
 * Appends a client's records to the store's journal, and knows how far they have come. Room there
 * is made by checkpoints, which use only the cache devices, so nothing here waits for a backing
 * disk.
 *
 * 1. A client's own record comes before any record of its blocks.
 * 2. After an attach, the disk is not used until that record is committed. A crash would otherwise
 *    make our own writes look like somebody else's.
 * 3. A record may say that its client is settled: the saved index is true of the client's disk. No
 *    change begins until a record that says otherwise is committed.
 */
#pragma once

#include "engine/core/client.h"

struct client_journal *journal_new(struct client *client, const struct disk_record *record);
void journal_free(struct client_journal *journal);
/* For a record that was found in the journal. */
void journal_recover_record(struct client *client, const struct record *record);

/* These four append, so the store must have room. The first does nothing if nothing has changed. */
void journal_log_record(struct client *client);
void journal_forget_client(struct client *client);
void journal_put(struct client *client, slot_id id);
/* It also marks the sectors as clean in the map. */
void journal_clear(struct client *client, slot_id id, sector_mask sectors);

/* Takes the size of the new backing disk into the client's record. */
void journal_note_attach(struct client *client);
/* Moves a changed record towards the journal, and wakes the client when it can go on. */
void journal_advance(struct client *client);
/* The same, but true once all its records are committed, or if the journal cannot be written. */
bool journal_commit_record(struct client *client);

/* Call it before each change. -EAGAIN until the client is woken, or -EIO with no journal. */
int journal_permit_change(struct client *client);
/* The saved index may name blocks of this client that are stale. */
void journal_unsettle(struct client *client);
/* It is not settled, and has had no change since it was last attached or detached. */
bool journal_awaits_settling(const struct client *client);
void journal_note_detach(struct client *client);
/* Between these two the saved index catches up. The second needs room, and heeds any change. */
void journal_begin_settling(struct client *client);
void journal_end_settling(struct client *client);
bool journal_is_settled(const struct client *client);

/* The client is attached, and its record allows the disk to be used. */
bool journal_allows_io(const struct client *client);
bool journal_has_record(const struct client *client);
bool journal_is_record_stale(const struct client *client);
/* The store holds a waiter that lies in this client, which therefore cannot be freed. */
bool journal_has_waiters(const struct client *client);
uint64_t journal_last_sequence(const struct client *client);
bool journal_is_committed(const struct client *client);
/* Like the last, but it counts only the records that name data. */
bool journal_is_data_committed(const struct client *client);
