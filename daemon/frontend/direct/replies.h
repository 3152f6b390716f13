/* Turns the result of a command into its reply, which then waits in the conversation's queue. */
#pragma once

#include "frontend/direct/state.h"

/* `error` is an errno, or 0. */
void reply_to(struct command *command, int error);
/* Gives its buffer back, and makes it idle. */
void command_retire(struct command *command);
