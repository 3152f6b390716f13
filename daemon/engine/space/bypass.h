/*
 * Decides whether a write of a long stream can go around the cache without its guest waiting
 * longer. That needs a disk that takes a stream as fast as the cache does, because the SSD is slow
 * or because the stream is so long that it is paced by the cleaner anyway. Even then the write may
 * meet a seek or a queue. Those are paid from a small allowance, which the other writes earn.
 */
#pragma once

#include "engine/op/op.h"

struct bypass *bypass_new(void);
void bypass_free(struct bypass *bypass);
bool bypass_is_harmless(const struct op *op);
/* For each piece of a write that goes around the cache, for whatever reason. */
void bypass_note_around(struct op *op);
/* For each write, when it is answered. */
void bypass_note_answer(const struct op *op);
