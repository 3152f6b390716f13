#include "access/drain_progress.h"

void drain_progress_show(struct progress *progress, uint64_t *most_bytes, const json_t *message)
{
    uint64_t left = json_count_at(json_object_get(message, "progress"), "dirty_bytes");
    *most_bytes = max_u64(*most_bytes, left);
    if (*most_bytes)
        progress_show(progress, *most_bytes - left, *most_bytes);
}
