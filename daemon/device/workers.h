/* Threads for calls that may block. Each disk has its own, so one that hangs holds up no other. */
#pragma once

#include "device/real_loop.h"

struct workers;

/* Threads start as they are needed. */
struct workers *workers_new(struct real_loop *real, unsigned most_threads);
void workers_submit(struct workers *workers, struct job *job);
/* Only with no job running. */
void workers_free(struct workers *workers);
