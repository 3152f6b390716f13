/*
 * Takes requests from the input, checks them, and submits them to the engine. A request stays in
 * the input until a command and a buffer are free for it, which is what holds a fast peer back.
 */
#pragma once

#include "frontend/direct/state.h"

/* Takes a header, or a payload, or submits a request. False if it has to wait. */
bool requests_step(struct conversation *conversation);
