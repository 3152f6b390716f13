/*
 * Reads the saved indexes after a start, a page in each turn while guests are served. It goes from
 * the newest page to the oldest, so the first entry that it meets for a slot is the one that
 * counts.
 *
 * 1. An entry maps its block only if the client was settled at the start, the block has not changed
 *    since, and no newer page is missing. The block's checksum then proves the slot's contents.
 * 2. A client that was not settled gets its blocks as a hot set, which is read from its disk again.
 * 3. A slot that a request takes before its entry is met loses its block, and nothing else.
 */
#pragma once

#include "engine/saved/writer.h"

/* Before the free slots are known: drops notes that cannot hold, and marks the slots as used. */
void loader_check_notes(struct engine *engine);
/* The pages that a load would read. */
uint64_t loader_pages(const struct engine *engine);
/* It tells the writers what it refused. At its end it clears `is_loading` and wakes them. */
struct index_loader *loader_begin(struct engine *engine, struct index_writer *writers);
void loader_free(struct index_loader *loader);
