/* A guest's request, as a frontend or a simulator hands it to the engine. */
#pragma once

#include "common/extent.h"
#include "common/list.h"
#include "common/plan/pattern.h"

struct client;

enum request_type {
    REQUEST_READ,
    REQUEST_WRITE,
    REQUEST_FLUSH,
    REQUEST_TRIM,
    REQUEST_ZERO,
    REQUEST_EXTENTS, /* fills the struct extent_list at `data` */
    REQUEST_CACHE,
};

enum request_flag {
    REQUEST_FUA = 1 << 0,
    REQUEST_NO_HOLE = 1 << 1,
    REQUEST_FAST_ZERO = 1 << 2,
    REQUEST_BACKGROUND = 1 << 3, /* a move, which gets only the time that guests leave */
};

struct request {
    enum request_type type;
    unsigned flags;
    uint64_t offset; /* any byte range; one outside the disk gives -EINVAL */
    uint32_t length;
    /* Copied once in or out and never read back, so it may be memory that others can change. */
    void *data;
    /* Called from the loop, never from engine_submit. `result` is 0 or a negative errno. */
    void (*done)(struct request *request, int result);

    /* The engine's own while the request is in flight. */
    struct list link;
    uint64_t submitted_ns;
    uint32_t progress;
    struct pattern pattern;
};

static inline bool request_changes_data(const struct request *request)
{
    return request->type == REQUEST_WRITE || request->type == REQUEST_ZERO ||
           request->type == REQUEST_TRIM;
}

/* The client must be attached. Any number of requests may be in flight. */
void engine_submit(struct client *client, struct request *request);
