/* Lets a verb finish or undo a step before it obeys SIGINT, SIGTERM or SIGHUP. */
#pragma once

#include <signal.h>

/*
 * Blocks them, and gives a descriptor that has input while one is pending. Ignored ones stay
 * ignored.
 */
int hold_quitting_signals(sigset_t *before);
