/*
 * The line in front of one disk. A disk serves what it was given in its own order, so requests
 * wait here instead once clients compete: by weight, and among those within their share by latency
 * target. Each client may always have one in flight, so a request that hangs stalls nobody else.
 * Background requests get the time that the guests leave. The weights yield to a few requests that
 * a guest's write waits for, once their client has had no turn for too long.
 */
#pragma once

#include "device/device.h"

/* One client's guest requests to one disk. Starts zeroed. */
struct lane {
    struct list link, waiting;
    unsigned in_flight;
    unsigned awaited;          /* waiting or in flight */
    uint64_t awaited_since_ns; /* 0 if none of those is waiting */
    uint64_t last_awaited_ns;
    uint64_t last_submission; /* in the queue's count */
    double weight, served;    /* units, divided by the weight */
    uint64_t target_ns;       /* 0: none */
};

/* Work is counted in units: one for a request, and one more for each `unit_bytes`. */
struct io_queue {
    struct loop *loop;
    uint32_t unit_bytes;
    const bool *is_scheduled;
    bool is_shared; /* another client may come at any moment */
    struct list lanes, background;
    struct task task;
    uint64_t in_flight_units, waiting_units;
    unsigned guest_requests, background_in_flight;
    double virtual_time;

    uint64_t noted_ns;
    double busy_ns, done_units; /* both fade */
    double utilisation;         /* the share of time in which a guest waits for the disk */
    double response_ns;         /* of guests' requests */

    uint64_t submissions; /* by guests */
    uint64_t active_until_ns, contended_until_ns, target_until_ns, background_from_ns;
    uint64_t target_ns; /* the tightest of the clients at work */
};

void io_queue_init(struct io_queue *queue, struct loop *loop, uint32_t unit_bytes,
                   const bool *is_scheduled);
/* Drops what still waits. */
void io_queue_cancel(struct io_queue *queue);
/* The lane is not used for a request with IO_BACKGROUND. */
void io_queue_submit(struct io_queue *queue, struct lane *lane, struct device *device,
                     struct io *io);
/* Moves the waiting requests of that owner into the lane, with these flags. */
void io_queue_promote(struct io_queue *queue, struct lane *lane, const void *owner, unsigned flags);
/* Call it first in the request's `done`. */
void io_queue_done(struct io_queue *queue, struct lane *lane, const struct io *io,
                   uint64_t submitted_ns);

/* The disk's time for a unit of work; 0 until it is known. */
double io_queue_unit_ns(const struct io_queue *queue);
/* 0 if no client with a target is at work. */
uint64_t io_queue_target_ns(const struct io_queue *queue);
/* Call it when the queue gets another disk. */
void io_queue_forget_speed(struct io_queue *queue);
/* The mean response time of guests, or the service time if none is at work. */
double io_queue_response_ns(const struct io_queue *queue);
/* A longer request would keep others waiting for too long. */
uint64_t io_queue_most_bytes(const struct io_queue *queue, const struct lane *lane, unsigned flags);
