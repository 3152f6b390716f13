#include "service/export/history.h"

void history_add(struct history *history, struct history_point point)
{
    if (history->epochs++ % (UINT64_C(1) << history->halvings))
        return;
    if (history->count == HISTORY_POINTS) {
        history->count /= 2;
        history->halvings++;
        for (size_t i = 0; i < history->count; i++)
            history->points[i] = history->points[2 * i];
    }
    history->points[history->count++] = point;
}

json_t *describe_history(const struct history *history)
{
    json_t *points = json_array();
    for (const struct history_point *point = history->points;
         point < history->points + history->count; point++)
        json_array_append_new(points, json_pack("{s:f, s:I, s:s}", "seconds",
                                                (double)point->uptime_ns / NS_PER_S, "quota_bytes",
                                                (json_int_t)point->quota_bytes, "write_policy",
                                                write_policy_names[point->write_policy]));
    return points;
}
