/*
 * What nbdcachectl says to the daemon: one JSON object on a line, with a "verb". The daemon may
 * answer with lines that hold "progress" or "samples", and ends with "result", "error" or both.
 */
#pragma once

#include "common/bounds.h"
#include "common/error.h"

#define CONTROL_REQUEST_BYTES_MAX 4096U

enum control_verb {
    CONTROL_STATUS,
    CONTROL_RELOAD,
    CONTROL_DRAIN,
    CONTROL_STOP,
    CONTROL_TRACE,
    CONTROL_VERBS,
};

struct control_request {
    enum control_verb verb;
    char client[CLIENT_NAME_MAX + 1]; /* empty: all */
    bool keep_dirty;
};

int control_parse(const char *line, size_t length, struct control_request *request,
                  struct error *error);
/* With its line end. The caller frees it. */
char *control_format(const struct control_request *request);
