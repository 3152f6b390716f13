/*
 * Gives an export a larger size: one that `resize` asks for, or one that its disk was given by
 * other means. From MEASURING to HANGING_UP, this module moves the export in place of lifecycle.c
 * and hold.c.
 *
 *   NONE      --growth_ask-----> OPENING: hold.c opens and claims the disk
 *   NONE      --growth_notice--> MEASURING, and so does OPENING
 *   MEASURING --it is to grow--> STILLING: guests wait, and requests in flight end
 *   STILLING  --all is quiet---> GROWING: see disk/binding/grow.c. Then the guests go on.
 *   either    --if asked to----> HANGING_UP, as NBD tells a size only to a new connection
 *   any       --was released---> RELEASING: hold.c lets go of the disk again
 *
 * Every step may end in NONE. Only GROWING changes anything, and it is never cut short.
 */
#pragma once

#include <sys/types.h>

#include "common/clock.h"
#include "common/error.h"
#include "common/util.h"

struct export;

enum growth_step {
    GROWTH_NONE,
    GROWTH_OPENING,
    GROWTH_RELEASING,
    GROWTH_MEASURING,
    GROWTH_STILLING,
    GROWTH_GROWING,
    GROWTH_HANGING_UP,
};

struct growth_order {
    uint64_t serial; /* 0 if nobody waits for the outcome */
    uint64_t bytes;
    bool is_relative, reconnects;
};

struct growth_outcome {
    uint64_t serial;
    uint64_t old_bytes, new_bytes;
    unsigned connections; /* that were open at the end, or were ended */
    struct error error;   /* empty unless it failed */
};

struct growth {
    enum growth_step step;
    struct growth_order order;
    struct growth_outcome running, ended; /* the second is of the last order with a serial */
    bool is_due;                          /* see growth_notice */
    bool is_checked;                      /* hold.c has had its turn with the disk */
    bool was_released;                    /* when the order came */
    bool was_tried;                       /* for the connections that wait */
    struct error trouble;                 /* why a growth that was noticed could not be served */
    pid_t old_server;
    uint64_t deadline_ns, due_ns;
};

/* NULL, or why the export cannot grow now. */
const char *growth_obstacle(const struct export *export);
/* Only in GROWTH_NONE. It is over when `ended` has the order's serial. */
void growth_ask(struct export *export, struct growth_order order);
/* Measures the disk soon, if it is held, and serves the size that it has. */
void growth_notice(struct export *export);
/* True if those who wait for the disk have to go on waiting, until it has its new size. */
bool growth_precedes_admission(struct export *export);
/* True if the export is this module's to move. */
bool growth_advance(struct export *export);

/* It has no work, or has had its time: a disk that hangs must not hold up a reload for ever. */
static inline bool growth_is_settled(const struct growth *growth)
{
    return (growth->step == GROWTH_NONE && !growth->is_due) ||
           monotonic_ns() >= growth->deadline_ns;
}
