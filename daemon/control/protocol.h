/*
 * What nbdcachectl says to the daemon: one JSON object on a line, with a "verb". The daemon may
 * answer with lines that hold "progress", "samples" or "ranges", and ends with "result", "error" or
 * both.
 *
 * A trace's sample is [TIME_NS, CLIENT, IS_WRITE, OFFSET, LENGTH, DROPPED]. Only if the caller asks
 * for "flushes", a seventh value of true marks a write with FUA or, with a length of 0, a flush.
 * The daemon's first line then holds "flushes", which tells it from a release that would ignore the
 * wish.
 * Such a caller may send a line end, to get the samples that are still queued and then the result.
 *
 * A freeze lasts as long as its call. The daemon sends "frozen" once the disks hold still, and the
 * caller sends a line end when its command is over. Only the last answer tells whether the disks
 * held still for all that time.
 */
#pragma once

#include <jansson.h>

#include "common/bounds.h"
#include "common/error.h"
#include "common/plan/io_policy.h"

#define CONTROL_REQUEST_BYTES_MAX 49152U
#define CONTROL_RANGES_MAX 1024U
#define CONTROL_CLIENTS_MAX 64U
/* Every release begins its answer to a newer verb with these words. */
#define CONTROL_UNKNOWN_VERB "the daemon does not know that verb"

enum control_verb {
    CONTROL_STATUS,
    CONTROL_RELOAD,
    CONTROL_DRAIN,
    CONTROL_STOP,
    CONTROL_TRACE,
    CONTROL_HOTSET,
    CONTROL_WARM,
    CONTROL_OUTLOOK, /* a client's miss-ratio curve and history */
    CONTROL_RELEASE,
    CONTROL_FREEZE,
    CONTROL_RECOVER,
    CONTROL_RESTART,
    CONTROL_RESIZE,
    CONTROL_LOCATE, /* where the config and the added clients are kept */
    CONTROL_ADD,
    CONTROL_REMOVE,
    /* What a reload would do. An older daemon would ignore a flag, but it refuses a verb. */
    CONTROL_PREVIEW,
    CONTROL_GUESTS,
    CONTROL_VERBS,
};

struct control_request {
    enum control_verb verb;
    char client[CLIENT_NAME_MAX + 1]; /* empty: all */
    bool keep_dirty;
    bool force;          /* to release or recover */
    bool discard, moved; /* to recover */
    bool with_flushes;   /* to trace */

    /* To resize. */
    uint64_t size_bytes;
    bool is_relative, reconnect;

    /* To freeze. */
    char clients[CONTROL_CLIENTS_MAX][CLIENT_NAME_MAX + 1];
    size_t client_count;

    /* To warm. A long list takes many requests. */
    struct byte_range ranges[CONTROL_RANGES_MAX];
    size_t range_count;
    bool continues, waits;
};

/* From [OFFSET, LENGTH], if that could lie on a disk. */
bool control_unpack_range(json_t *pair, struct byte_range *range);
int control_parse(const char *line, size_t length, struct control_request *request,
                  struct error *error);
/* With its line end. The caller frees it. */
char *control_format(const struct control_request *request);
