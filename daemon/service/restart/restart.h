/*
 * A restart in place: the installed program takes over this process, with its guests.
 *
 *   NONE      --a call-----------------> PROBING: the new program checks the config (probe.h)
 *   PROBING   --it consents------------> STILLING: guests wait, and requests in flight end
 *   STILLING  --all are quiet----------> CLOSING: the disks close, without a drain
 *   CLOSING   --all are closed---------> LEAVING: the cache closes, and the program is replaced
 *   any of the first three --a failure, a stop, or a disk that hangs--> NONE, and guests go on
 *
 *   new program --restart_inherit------> ARRIVING: the cache and the disks open; nobody is served
 *   ARRIVING  --all are open-----------> NONE: it commits, guests go on, and the caller is answered
 *   ARRIVING  --a guest's disk fails---> CLOSING, and then LEAVING for the old program
 *
 * Locks and sockets stay open throughout (common/inherited.h). Until it commits, a new program must
 * leave the cache in a format that the old one reads.
 */
#pragma once

#include "control/server.h"
#include "service/restart/probe.h"

/* The name of the run directory's lock among the inherited descriptors. */
#define RUN_DIR_LOCK "run_dir"

struct service;

enum restart_step {
    RESTART_NONE,
    RESTART_PROBING,
    RESTART_STILLING,
    RESTART_CLOSING,
    RESTART_LEAVING,
    RESTART_ARRIVING,
};

struct restart {
    enum restart_step step;
    struct probe probe;
    int note_file;
    json_t *note; /* that this program inherited, or NULL */
    uint64_t paused_ns, deadline_ns;
    struct error failure; /* for which it goes back to the old program */
    int held_signal;      /* came while it was leaving */
};

/* For a call with the verb "restart". */
void restart_advance_call(struct service *service, struct call *call);
/* Gives the time at which it wants to be called again, or 0. */
uint64_t restart_advance(struct service *service, uint64_t now_ns);
/* Call it when the loop has ended in RESTART_LEAVING. */
_Noreturn void restart_leave(struct service *service);
/* Call it in the new program, once the exports are added. It takes the note over. */
void restart_inherit(struct service *service, json_t *note);

/* Calls other than status, stop and restart wait meanwhile, and so do reloads. */
static inline bool restart_holds_service(const struct restart *restart)
{
    return restart->step > RESTART_PROBING;
}

static inline void restart_hold_signal(struct restart *restart, int number)
{
    if (!restart->held_signal || number != SIGHUP)
        restart->held_signal = number;
}
