/*
 * Holds an export still across a restart in place. While it is suspended, this module moves it in
 * place of lifecycle.c and hold.c.
 *
 *   NONE      --suspension_begin---> STILL: guests wait, and requests in flight end
 *   NONE      --suspension_inherit-> OPENING, in the new process
 *   any other --suspension_close---> CLOSING: the disk closes, but stays locked and claimed
 *   OPENING   --suspension_end-----> ENDING, and so do STILL and CLOSING if the restart is given up
 *   ENDING    --the disk is open---> NONE: guests go on. If the disk is refused, they are dropped.
 */
#pragma once

#include <jansson.h>

#include "common/util.h"

struct export;

enum suspension_step {
    SUSPENSION_NONE,
    SUSPENSION_STILL,
    SUSPENSION_CLOSING,
    SUSPENSION_OPENING,
    SUSPENSION_ENDING,
};

/* How the disk was held when it closed. */
struct custody {
    bool is_held, is_claimed, has_guests;
    bool is_vouched_for; /* it shows no changes, and nobody else has had it */
};

struct suspension {
    enum suspension_step step;
    struct custody custody;
    bool is_inherited;
    const json_t *frontend; /* to take over, or NULL; it outlives the suspension */
    bool is_waiting;        /* for an open, a claim or a close that this module began */
    bool is_closing;        /* it is a close */
    int result;             /* of the last of those; the binding has the error */
    uint64_t retry_ns, deadline_ns;
};

void suspension_begin(struct export *export);
void suspension_inherit(struct export *export, struct custody custody, const json_t *frontend);
void suspension_close(struct export *export);
void suspension_end(struct export *export);
void suspension_advance(struct export *export);

/* It has done all that its step allows, or `result` says why it cannot. */
bool suspension_is_settled(const struct export *export);
