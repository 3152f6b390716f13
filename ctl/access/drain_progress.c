#include "access/drain_progress.h"

void drain_progress_show(struct progress *progress, uint64_t *most_bytes, const json_t *message)
{
    uint64_t left = json_count_at(json_object_get(message, "progress"), "dirty_bytes");
    *most_bytes = max_u64(*most_bytes, left);
    if (*most_bytes)
        progress_show(progress, *most_bytes - left, *most_bytes);
}

struct shown_call {
    struct daemon_call call;
    struct progress progress;
    uint64_t most_bytes;
};

/* Data that is being discarded is not being drained. */
static bool show(struct daemon_call *call, json_t *message)
{
    struct shown_call *shown = CONTAINER_OF(call, struct shown_call, call);
    if (!call->request.discard)
        drain_progress_show(&shown->progress, &shown->most_bytes, message);
    return true;
}

int call_with_drain_progress(const struct arguments *arguments, struct daemon_call *call,
                             const char *label, struct error *error)
{
    struct shown_call shown = {.call = *call, .progress = progress_begin(label)};
    shown.call.on_message = show;
    int result = call_daemon(arguments, &shown.call, error);
    progress_end(&shown.progress);
    call->result = shown.call.result;
    return result;
}
