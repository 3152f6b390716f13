/* Lets a verb finish or undo a step before it obeys SIGINT, SIGTERM or SIGHUP. */
#pragma once

#include <signal.h>

/* Those of the three that are not ignored. */
sigset_t quitting_signals(void);
/* Blocks them, and gives a descriptor that has input while one is pending. */
int hold_quitting_signals(sigset_t *before);
