/* `trace` records the daemon's live reads and writes in the MSR Cambridge format. */
#include "verbs/verbs.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "access/daemon_call.h"
#include "cli/output.h"
#include "common/log.h"
#include "common/units.h"
#include "device/real_loop.h"

#define NS_PER_TICK 100

struct recording {
    struct daemon_call call;
    const char *path;
    FILE *stream;
    uint64_t count, most, dropped;
};

/* The file is opened only once the daemon has agreed, so a mistake costs no earlier recording. */
static bool write_rows(struct daemon_call *call, json_t *message)
{
    struct recording *recording = CONTAINER_OF(call, struct recording, call);
    size_t index;
    json_t *row;
    if (!recording->stream) {
        recording->stream = recording->path ? fopen(recording->path, "we") : stdout;
        if (!recording->stream)
            return false;
        log_info("recording");
    }
    json_array_foreach (json_object_get(message, "samples"), index, row) {
        json_int_t time_ns, offset, length, dropped;
        const char *name;
        int is_write;
        if (json_unpack(row, "[I, s, b, I, I, I]", &time_ns, &name, &is_write, &offset, &length,
                        &dropped) < 0)
            continue;
        fprintf(recording->stream, "%lld,%s,0,%s,%lld,%lld,0\n", time_ns / NS_PER_TICK, name,
                is_write ? "Write" : "Read", offset, length);
        recording->count++;
        recording->dropped = (uint64_t)dropped;
    }
    return fflush(recording->stream) == 0 && recording->count < recording->most;
}

int run_trace(const struct arguments *arguments)
{
    const char *duration = arguments->options[OPTION_DURATION],
               *count = arguments->options[OPTION_COUNT];
    struct recording recording = {.call = {.request.verb = CONTROL_TRACE,
                                           .client = first_word(arguments),
                                           .on_message = write_rows},
                                  .path = arguments->options[OPTION_OUTPUT]};
    uint64_t duration_ns = INT64_MAX;
    double most = 0x1p62;
    struct error error;
    if (duration && !parse_duration(duration, &duration_ns))
        return report_misuse(arguments, "--duration needs a time, such as 10m");
    if (count && (!parse_number(count, &most) || most < 1 || most > 0x1p62))
        return report_misuse(arguments, "--count needs a number above 0");
    if (arguments->options[OPTION_JSON] && !recording.path)
        return report_misuse(arguments, "--json prints a summary, so the trace needs --output");
    recording.most = (uint64_t)most;
    recording.call.deadline_ns = monotonic_ns() + duration_ns;
    int result = call_daemon(arguments, &recording.call, &error);
    if (result == 0 && (!recording.stream || ferror(recording.stream)))
        result = error_set(&error, -1, "cannot write %s: %s", recording.path ?: "the trace",
                           strerror(errno));
    if (recording.stream && recording.path)
        fclose(recording.stream);
    json_decref(recording.call.result);
    if (result < 0)
        return report_failure(arguments, error.text);
    if (recording.dropped)
        log_warning("%" PRIu64 " requests came too fast and are missing", recording.dropped);
    log_info("recorded %" PRIu64 " requests", recording.count);
    if (arguments->options[OPTION_JSON])
        printf("{\"requests\": %" PRIu64 ", \"dropped\": %" PRIu64 "}\n", recording.count,
               recording.dropped);
    return EXIT_SUCCESS;
}
