/* Threads for calls that may block. Each disk has its own, so one that hangs holds up no other. */
#pragma once

#include "device/real_loop.h"

struct workers;

struct job {
    struct list link;
    void (*run)(struct job *job);  /* on a worker */
    void (*done)(struct job *job); /* then on the loop */
};

/* Threads start as they are needed. */
struct workers *workers_new(struct real_loop *real, unsigned most_threads);
void workers_submit(struct workers *workers, struct job *job);
/* Only with no job running. */
void workers_free(struct workers *workers);

/* For the loop. */
void workers_collect(struct real_loop *real);
