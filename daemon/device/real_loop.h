/*
 * The loop in real time. It runs on libev, with one io_uring for all local devices. It belongs to
 * one thread; other threads may only hand finished jobs back to it.
 */
#pragma once

#include <ev.h>
#include <liburing.h>
#include <pthread.h>

#include "common/ring/spin.h"
#include "device/loop.h"

/* A source of work that is looked at every turn, so that it need not wake a loop that is awake. */
struct poller {
    struct list link;
    /* With `last` the loop is about to sleep, and the poller must arrange to wake it. */
    void (*poll)(struct poller *poller, bool last);
};

struct uring_request {
    void (*done)(struct uring_request *request, int result);
};

/* A call that may block. workers.h runs it on a thread. */
struct job {
    struct list link;
    void (*run)(struct job *job);  /* on a worker */
    void (*done)(struct job *job); /* then on the loop */
};

struct real_loop {
    struct loop loop;
    struct ev_loop *ev;
    ev_timer alarm;
    struct list pollers;

    bool has_uring;
    struct io_uring uring;
    ev_io uring_ready;
    unsigned in_flight;
    uint64_t submissions; /* an entry may be changed only until this count moves */
    struct spin spins[2]; /* for a guest's next request, and for a device */

    pthread_mutex_t lock;
    struct list finished_jobs;
    ev_async jobs_ready;
};

/* Falls back to threads, and says so, where io_uring is not allowed. */
void real_loop_init(struct real_loop *real, bool use_uring);
void real_loop_destroy(struct real_loop *real);

/* Submitted at the end of the turn. */
struct io_uring_sqe *real_loop_sqe(struct real_loop *real);
/* Has the loop call the job's `done`. Any thread may call this. */
void real_loop_hand_back(struct real_loop *real, struct job *job);
