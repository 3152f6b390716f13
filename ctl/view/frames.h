/*
 * Prints a frame of `top`: the status, with the figures since the last frame and short histories.
 */
#pragma once

#include "view/status.h"

/* Starts zeroed. */
struct frames {
    bool has_blocks; /* the terminal shows UTF-8 */
    json_t *tracks;  /* by client: its last status and its histories */
    double uptime;
};

void frames_print(struct frames *frames, FILE *stream, const json_t *status);
void frames_destroy(struct frames *frames);
