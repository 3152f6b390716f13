/* Shows how far a drain is, from the lines of progress that the daemon sends during a call. */
#pragma once

#include "access/daemon_call.h"
#include "common/json.h"
#include "common/progress.h"

/* `most_bytes` starts at 0, and keeps the most dirty data that a line has named. */
void drain_progress_show(struct progress *progress, uint64_t *most_bytes, const json_t *message);
/* As call_daemon, for a call whose only messages are those lines. */
int call_with_drain_progress(const struct arguments *arguments, struct daemon_call *call,
                             const char *label, struct error *error);
