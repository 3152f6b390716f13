/* Runs the user's command on our terminal, and can stop it with all that it started. */
#pragma once

#include <sys/types.h>

#include "common/error.h"

struct command {
    pid_t pid;   /* 0 unless it runs */
    int status;  /* once it has ended, as a shell gives it: 128 and more for a signal */
    int signals; /* has input when a child has ended, or when we are told to quit */
};

enum command_event {
    COMMAND_GOES_ON,
    COMMAND_ENDED,
    COMMAND_INTERRUPTED, /* we got SIGINT, SIGTERM or SIGHUP, and it may still run */
};

/*
 * The words end with NULL, and `output` becomes its standard output. It gets SIGTERM if we die. If
 * it cannot be started, this fails and sets the status to 126 or 127.
 */
int command_start(struct command *command, char *const *words, int output, struct error *error);
/* Call it when `signals` has input. */
enum command_event command_take_signal(struct command *command);
/* SIGTERM first, and SIGKILL for what is left after a short while. */
void command_stop(struct command *command);
