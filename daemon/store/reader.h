/*
 * Reads the log record by record, while the device fetches what follows. If one mirror lacks a
 * record, the other is asked, so a record is missing only if it is bad in every copy.
 */
#pragma once

#include "store/private.h"

struct reader_window {
    struct io io;
    uint64_t start, end; /* positions in the log; equal unless it was read */
    bool in_flight;
};

struct reader {
    struct store *store;
    const struct member *copies[MIRRORS_MAX], *member;
    unsigned copy_count;
    uint64_t nonce;
    struct reader_window windows[2], *current, *ahead;
    bool read_failed;      /* in every copy */
    uint64_t first_repair; /* the first position that only another copy had */
    const struct member *repaired;
    uint64_t done_bytes, total_bytes; /* of the whole recovery; the second is 0 until known */
    bool has_told_total;
    struct disk_record disk;
    struct record record;
};

void reader_init(struct reader *reader, struct store *store);
void reader_destroy(struct reader *reader);
void reader_aim(struct reader *reader, uint64_t nonce);
/* No record of the log can lie at this position or beyond. */
uint64_t reader_limit(const struct reader *reader);
/* Decodes into reader->record. Gives the bytes to the next record, or 0. */
uint32_t reader_read(struct reader *reader, uint64_t position);
/* The first position from there that holds a record, or `limit`. */
uint64_t reader_find(struct reader *reader, uint64_t position, uint64_t limit);
void reader_note_progress(struct reader *reader, uint32_t length);
