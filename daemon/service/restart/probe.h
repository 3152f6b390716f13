/*
 * Asks the installed program, in a child process, whether it could take over. The child reads the
 * note from its standard input, loads the config, and touches nothing. Guests go on meanwhile.
 */
#pragma once

#include <jansson.h>
#include <sys/stat.h>

#include "service/runtime.h"

#define PROBE_OPTION "check-restart"
/* Not every program that exits with 0 is an nbdcached. */
#define PROBE_CONSENT "nbdcached can take over\n"

struct probe {
    struct runtime *runtime;
    bool is_running;
    struct error error; /* afterwards; empty if it can */
    struct stat file;   /* of the program that was asked */
    ev_child child;
    struct task timeout;
    int output;
};

/* It wakes the service when it is over, which is within ten seconds. */
void probe_begin(struct probe *probe, struct runtime *runtime, int note);
void probe_cancel(struct probe *probe);
