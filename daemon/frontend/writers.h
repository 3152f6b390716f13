/*
 * Notices two guests that write to one disk. The writer is the first process that changes the disk,
 * and stays so while any of its connections is open. A change from another process first waits a
 * moment, in case the writer is just leaving. Then it is refused if `single_writer` is set, and is
 * otherwise let through and reported as a conflict.
 */
#pragma once

#include "common/log.h"
#include "common/origin.h"

struct writers {
    const char *name; /* of the client */
    struct log_limit *log_limit;
    bool single_writer;

    bool has_writer;
    struct origin writer;
    bool has_conflict; /* two processes wrote; it lasts until no connection is left */
    uint64_t refused_writes;
};

struct origin_text {
    char text[80];
};

/* Such as "process 12" or "host 192.0.2.1". */
struct origin_text origin_text(const struct origin *origin);

void writers_init(struct writers *writers, const char *name, struct log_limit *log_limit);
void writers_set_single(struct writers *writers, bool single_writer);
bool writers_is_writer(const struct writers *writers, const struct origin *origin);

/*
 * Judges a write, zero or trim: 0 lets it pass, EPERM refuses it, and EAGAIN means to ask again at
 * the deadline. Each connection has a deadline of its own, which starts at 0.
 */
int writers_check_change(struct writers *writers, const struct origin *origin,
                         uint64_t *handover_deadline_ns);
/* The writer has no connection left. A conflict ends if nobody else has one either. */
void writers_vacate(struct writers *writers, bool is_disk_unused);
