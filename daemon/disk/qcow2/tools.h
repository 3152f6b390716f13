/* Runs qemu's tools, which do all the reading and writing of the qcow2 format for us. */
#pragma once

#include <sys/types.h>

#include "common/error.h"
#include "common/json.h"

#define TOOL_WORDS_MAX 12U
#define TOOL_GIFTS_MAX 3U

/*
 * One process, which gets a signal when we end, however we do. It is known by a descriptor, as the
 * loop reaps every child and its number may then be given out again.
 */
struct tool {
    int process;  /* -1 once it is known to be gone */
    int lifeline; /* closing it sends the signal */
    int far_end;  /* of the lifeline; it says which signal that is */
    int output, messages;
};

#define TOOL_NONE ((struct tool){-1, -1, -1, -1, -1})

/*
 * The words end with NULL, and the first is the name of the program. The gifts become its
 * descriptors from 3 on, and the first of them is announced as a listening socket.
 */
int tool_start(struct tool *tool, const char *const *words, const int gifts[TOOL_GIFTS_MAX],
               struct error *error);
/*
 * Turns the lifeline's signal from SIGKILL into SIGTERM. qemu-nbd forgets a SIGTERM that comes
 * while it opens the image, and would then keep our locks for ever. So call this once it has
 * answered.
 */
void tool_allow_clean_end(struct tool *tool);
/* Waits up to that long, which may be 0. */
bool tool_has_ended(struct tool *tool, uint64_t patience_ns);
void tool_ask_to_end(struct tool *tool);
void tool_kill(const struct tool *tool);
/* Kills it if it still runs, and does not wait. */
void tool_free(struct tool *tool);
/* Gives false, and leaves the error alone, if the tool has printed no complaint. */
bool tool_blame(const struct tool *tool, const char *path, struct error *error);

/* What `qemu-img info` says of one file; NULL on an error. With no format, qemu probes for it. */
json_t *qemu_describe(const char *path, const char *format, uint64_t patience_ns,
                      struct error *error);
/* The words for --image-opts that open a qcow2 image which we have locked. The caller frees them.
 */
char *qemu_image_options(const char *path, bool is_block_device);
