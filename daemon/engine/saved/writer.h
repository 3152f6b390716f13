/*
 * Writes one device's saved index, which says what each of its slots holds.
 *
 * The index is a ring of pages, in which a slot's newest entry counts. Half of each page lists
 * slots that have changed. The other half lists the next slots in turn, changed or not, so every
 * mapped slot is listed again before the ring comes round to its last entry.
 *
 * The member's note names only pages whose write has succeeded. After a failure it names none,
 * because an index with a gap could revive a block.
 */
#pragma once

#include "engine/core/cache.h"

struct index_writer {
    struct engine *engine;
    unsigned member;
    struct task *wake; /* deferred when a write has ended */

    struct bit_tree refused; /* slots whose entries the load did not believe */
    uint32_t next_changed;
    bool is_relisting; /* all slots, at once and in pages of their own */
    bool is_catching_up, must_be_exact;
    bool has_failed; /* until writer_try_again */
    bool has_news;   /* the note has changed, until writer_note_saved */

    bool is_writing, is_write_awaited; /* the second: it is a part of catching up */
    struct index_extent extent;        /* as it will be after the write */
    struct io io;
    uint32_t page_count, entry_count; /* full pages in the buffer, and entries on the next */
    uint8_t *pages;
};

void writer_init(struct index_writer *writer, struct engine *engine, unsigned member,
                 struct task *wake);
void writer_destroy(struct index_writer *writer);

/* So many changes are worth a write of their own. */
uint32_t writer_batch_changes(const struct index_writer *writer);
/* The index lacks something, however little. */
bool writer_is_behind(const struct index_writer *writer);
/* Has it list all that has changed so far. For a client to be settled, it `must_be_exact`. */
void writer_catch_up(struct index_writer *writer, bool must_be_exact);
/* The member's note names all that the last such call asked for, or else no index at all. */
bool writer_has_caught_up(const struct index_writer *writer);
/* The member's note is in the journal as it is now. */
void writer_note_saved(struct index_writer *writer);
void writer_try_again(struct index_writer *writer);
/* Forgets a failure, and any call to catch up. */
void writer_start_afresh(struct index_writer *writer);
/* Begins a write if one is due. */
void writer_advance(struct index_writer *writer);

/* For a stop: these replace the index by a list of slots in the order given, and turn the loop. */
void writer_begin_list(struct index_writer *writer);
void writer_list(struct index_writer *writer, slot_id id);
void writer_end_list(struct index_writer *writer);

/* The pages of a member's index area, and where the page at a position lies. */
uint32_t index_ring_pages(const struct member *member);
uint64_t index_page_offset(const struct engine *engine, const struct member *member,
                           uint64_t position);
