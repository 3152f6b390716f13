/*
 * Keeps an export's disk open only while it is in use. The sockets stay open all the time.
 *
 *   released --hold_advance_closed--> held, for a connection, a call or dirty data
 *   held     --check_and_admit------> in use, or released and opened again if the disk has changed
 *   in use   --advance_idle---------> idle, when the last connection has ended
 *   idle     --let_go---------------> released: after release_after, it is drained and closed
 *   idle     --let_go---------------> kept: drained and unclaimed, if changes to it cannot be seen
 *
 * Connections are paused whenever none is admitted, so the disk is checked for every first one.
 * They are also paused while the disk is larger than the size that is served; see growth.h.
 */
#pragma once

#include "common/error.h"
#include "frontend/connections.h"

struct export;

enum release_kind {
    RELEASE_NONE,
    RELEASE_UNLESS_USED,
    RELEASE_FORCED,
};

struct hold {
    /* Asked when the disk is ready. If it gives true, those who wait for the disk go on waiting. */
    bool (*defers_admission)(struct export *export);
    bool wants_check;  /* see hold_ask_for_disk */
    bool check_failed; /* the last one did, for the reason in `trouble` */
    bool is_outdated;  /* the disk that is held is not the one at the path */
    unsigned reopenings;

    uint64_t idle_since_ns;          /* 0 while it is in use */
    bool drain_is_final, is_drained; /* no guest was connected since that drain began */
    uint64_t retry_ns, due_ns;

    enum release_kind release; /* while the verb is at work */
    struct error release_error;

    /* Why the disk could not be opened, or let go. It fails neither a reload nor a stop. */
    struct error trouble;
};

/* Call it before each advance, which sets `due_ns` again if it needs a timer. */
void hold_clear_due(struct export *export);
/* For an export that is to be served, and whose attached disk is not busy. */
void hold_advance_open(struct export *export);
/* Whether the disk, which is closed, is to be opened now. */
bool hold_advance_closed(struct export *export);

/* What lifecycle.c reports. */
void hold_note_opened(struct export *export, int result);
void hold_note_closed(struct export *export, int result);
void hold_note_drain_begun(struct export *export);
void hold_note_drained(struct export *export, int result);
void hold_note_withdrawn(struct export *export);
void hold_note_connections(struct connections *set);

/* Opens and claims the disk as for a first connection. `wants_check` is true until that ends. */
void hold_ask_for_disk(struct export *export);
/*
 * Drains and closes the disk. It is over when `release` is RELEASE_NONE again, and `release_error`
 * is then empty or says why it failed.
 */
void hold_release(struct export *export, bool force);
