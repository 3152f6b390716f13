/*
 * Holds a client's disk only while it is in use. The sockets stay open all the time.
 *
 *   released --(a connection, a call or dirty data: open)--> held
 *   held --(a first connection: claim)--> in use, or released and opened anew if the disk changed
 *   in use --(the last connection ends)--> idle
 *   idle --(release_after: drain, close)--> released
 *   idle --(release_after: drain, unclaim)--> kept, if changes to the disk cannot be seen
 *
 * Connections are paused whenever no guest is admitted, so every first connection is checked.
 */
#pragma once

#include "common/error.h"
#include "frontend/connections.h"

struct guest;

enum release_kind {
    RELEASE_NONE,
    RELEASE_UNLESS_USED,
    RELEASE_FORCED,
};

struct hold {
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

/* For a guest that is to be served, and whose binding is not busy. */
void hold_advance_open(struct guest *guest);
/* Whether the disk, which is closed, is to be opened now. */
bool hold_advance_closed(struct guest *guest);

/* What guest.c reports. */
void hold_note_opened(struct guest *guest, int result);
void hold_note_closed(struct guest *guest, int result);
void hold_note_drain_begun(struct guest *guest);
void hold_note_drained(struct guest *guest, int result);
void hold_note_withdrawn(struct guest *guest);
void hold_note_connections(struct connections *set);

/* Has the disk opened and claimed as for a first connection. `wants_check` ends when that is over.
 */
void hold_ask_for_disk(struct guest *guest);
/* Drains and closes. When `release` is RELEASE_NONE again, `release_error` is empty or says why
 * not. */
void hold_release(struct guest *guest, bool force);
