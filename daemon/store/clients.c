/*
 * Keeps a copy of each client's latest record, so that a checkpoint can list the clients again.
 * `client_bytes` is always the room that these copies may need in a checkpoint.
 */
#include <stdlib.h>
#include <string.h>

#include "store/private.h"

/* It allows for the longest identity and stamp, and for as much again in padding to a page. */
uint64_t checkpoint_client_bytes(const struct disk_record *disk)
{
    return 2 *
           (strlen(disk->name) + strlen(disk->locator) + 2 * (DISK_MARK_MAX + (size_t)RECORD_UNIT));
}

/* True if this record ends the tie between a client id and the disk that it stood for. */
bool store_rebinds(const struct store *store, const struct record *record)
{
    const struct disk_record *known = store->clients[record->entry.client];
    if (known && record->type == RECORD_CLIENT)
        return strcmp(known->identity, record->disk->identity) != 0;
    return known && record->type == RECORD_FORGET;
}

void store_note_client(struct store *store, const struct record *record)
{
    struct disk_record **known = &store->clients[record->entry.client];
    if (*known)
        store->client_bytes -= checkpoint_client_bytes(*known);
    free(*known);
    *known = NULL;
    store->is_settled[record->entry.client] = record->is_settled;
    if (record->type == RECORD_CLIENT) {
        *known = must_calloc(1, sizeof(**known));
        **known = *record->disk;
        store->client_bytes += checkpoint_client_bytes(*known);
    }
}
