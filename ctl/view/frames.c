#include "view/frames.h"

#include <math.h>

#include "view/problems.h"
#include "view/status.h"
#include "view/table.h"

#define HISTORY_LOOKS 16U
#define LEVELS 8

/* A negative value leaves a gap. */
static const json_t *remember(json_t *track, const char *key, double value)
{
    if (!json_object_get(track, key))
        json_object_set_new(track, key, json_array());
    json_t *values = json_object_get(track, key);
    json_array_append_new(values, json_real(value));
    if (json_array_size(values) > HISTORY_LOOKS)
        json_array_remove(values, 0);
    return values;
}

/* The highest bar stands for `top`, or for the greatest value if that is more. */
static void print_bars(const struct frames *frames, FILE *stream, const json_t *values, double top)
{
    static const char *const bars[2][LEVELS] = {{"_", ".", ",", "-", "=", "+", "*", "#"},
                                                {"▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"}};
    size_t index;
    json_t *value;
    json_array_foreach (values, index, value)
        top = fmax(top, json_real_value(value));
    fprintf(stream, "%*s", (int)(HISTORY_LOOKS - json_array_size(values)), "");
    json_array_foreach (values, index, value) {
        double share = json_real_value(value) / top;
        fputs(share < 0 ? " " : bars[frames->has_blocks][(int)ceil(share * (LEVELS - 1))], stream);
    }
}

static void print_client(const struct frames *frames, FILE *stream, const json_t *status,
                         int columns, json_t *client, json_t *track)
{
    const json_t *before = json_object_get(track, "status");
    double seconds = json_real_at(status, "uptime_seconds") - (before ? frames->uptime : 0);
    double reads = (double)count_since(client, before, "read_blocks");
    double rate = (double)(count_since(client, before, "read_requests") +
                           count_since(client, before, "write_requests")) /
                  fmax(seconds, 1e-3);
    print_table_row(stream, columns, client, before);
    fprintf(stream, "  %7.0f IO/s ", rate);
    print_bars(frames, stream, remember(track, "rates", rate), 1);
    fputs("  hits ", stream);
    print_bars(
        frames, stream,
        remember(track, "hits",
                 reads > 0 ? (double)count_since(client, before, "read_hit_blocks") / reads : -1),
        1);
    fputs("  dirty ", stream);
    print_bars(frames, stream, remember(track, "dirty", json_real_at(client, "dirty_bytes")), 1);
    fputc('\n', stream);
    json_object_set(track, "status", client);
}

void frames_print(struct frames *frames, FILE *stream, const json_t *status)
{
    bool has_restarted = json_real_at(status, "uptime_seconds") < frames->uptime;
    json_t *tracks = json_object(), *client;
    size_t index;
    print_problems(stream, status);
    print_summary(stream, status);
    fputc('\n', stream);
    print_device_table(stream, status);
    fputc('\n', stream);
    int columns = name_columns(status);
    print_table_head(stream, columns);
    json_array_foreach (json_object_get(status, "clients"), index, client) {
        const char *name = json_text_at(client, "name");
        json_t *old = has_restarted ? NULL : json_object_get(frames->tracks, name);
        json_t *track = json_incref(old) ?: json_object();
        print_client(frames, stream, status, columns, client, track);
        json_object_set_new(tracks, name, track);
    }
    json_decref(frames->tracks);
    frames->tracks = tracks;
    frames->uptime = json_real_at(status, "uptime_seconds");
}

void frames_destroy(struct frames *frames)
{
    json_decref(frames->tracks);
}
