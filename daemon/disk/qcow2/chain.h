/*
 * Finds the files below a qcow2 image. The guest's disk is made of all of them, so a change to any
 * makes it another disk. Every call blocks.
 */
#pragma once

#include "common/error.h"
#include "common/util.h"

struct chain {
    char **paths; /* of the backing files, nearest first */
    size_t count;
    bool has_bitmaps; /* qemu rewrites those whenever it opens or closes the image for writing */
};

struct chain_state {
    uint64_t digest;     /* of each file's identity, size and time of modification */
    uint64_t changed_ns; /* the latest time of change */
};

/* It also refuses an image that we cannot serve. Free the chain even after an error. */
int chain_find(struct chain *chain, const char *image, bool read_only, uint64_t patience_ns,
               struct error *error);
int chain_look(const struct chain *chain, struct chain_state *state, struct error *error);
void chain_free(struct chain *chain);
