/* `trace` records the daemon's live requests in the MSR Cambridge format. */
#include "verbs/verbs.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

#include "access/daemon_call.h"
#include "cli/output.h"
#include "common/log.h"
#include "common/units.h"
#include "device/real_loop.h"
#include "trace/trace.h"

#define ANSWER_WAIT_NS (5 * NS_PER_S)

struct recording {
    struct daemon_call call;
    const char *path;
    FILE *stream;
    uint64_t count, flushes; /* of the reads and writes, and of the flushes */
    uint64_t most, dropped;
    bool daemon_lacks_flushes;
    bool knows_waiting;
    uint64_t wait_ns[TRACE_KINDS];
};

/* The daemon's clients by name, or NULL. */
static json_t *fetch_counters(const struct arguments *arguments, uint64_t deadline_ns)
{
    struct daemon_call call = {.request.verb = CONTROL_STATUS, .deadline_ns = deadline_ns};
    struct error error;
    size_t index;
    json_t *client;
    call_daemon(arguments, &call, &error);
    json_t *by_name = call.result ? json_object() : NULL;
    json_array_foreach (json_object_get(call.result, "clients"), index, client)
        json_object_set(by_name, json_text_at(client, "name"), client);
    json_decref(call.result);
    return by_name;
}

static void measure_waiting(struct recording *recording, const json_t *before, json_t *after)
{
    static const char *const counters[TRACE_KINDS] = {"read_ns", "write_ns", "flush_ns"};
    const char *name;
    json_t *client;
    recording->knows_waiting = before && after;
    json_object_foreach(after, name, client)
    {
        if (recording->call.client && strcmp(recording->call.client, name) != 0)
            continue;
        /* An older daemon does not time flushes, and a sum without them would mislead. */
        if (json_object_get(client, "write_ns") && !json_object_get(client, "flush_ns"))
            recording->knows_waiting = false;
        for (size_t i = 0; i < TRACE_KINDS; i++) {
            uint64_t first = json_count_at(json_object_get(before, name), counters[i]),
                     last = json_count_at(client, counters[i]);
            /* The counters of a client that was added anew start again. */
            recording->wait_ns[i] += last >= first ? last - first : last;
        }
    }
}

static void summarize(const struct recording *recording, bool as_json)
{
    const uint64_t *wait_ns = recording->wait_ns;
    uint64_t all_ns = wait_ns[TRACE_READ] + wait_ns[TRACE_WRITE] + wait_ns[TRACE_FLUSH];
    bool with_flushes = recording->call.request.with_flushes;
    if (recording->dropped)
        log_warning("%" PRIu64 " requests came too fast and are missing", recording->dropped);
    if (with_flushes)
        log_info("recorded %" PRIu64 " requests and %" PRIu64 " flushes", recording->count,
                 recording->flushes);
    else
        log_info("recorded %" PRIu64 " requests", recording->count);
    if (recording->knows_waiting)
        log_info("the guests waited %s: %s for reads, %s for writes and %s for flushes",
                 duration_text(all_ns).text, duration_text(wait_ns[TRACE_READ]).text,
                 duration_text(wait_ns[TRACE_WRITE]).text,
                 duration_text(wait_ns[TRACE_FLUSH]).text);
    else
        log_info("the daemon did not say how long the guests waited");
    if (!as_json)
        return;
    printf("{\"requests\": %" PRIu64 ", \"dropped\": %" PRIu64, recording->count,
           recording->dropped);
    if (with_flushes)
        printf(", \"flushes\": %" PRIu64, recording->flushes);
    if (recording->knows_waiting)
        printf(", \"wait_seconds\": %.9f", (double)all_ns / NS_PER_S);
    for (size_t i = 0; i < TRACE_KINDS && recording->knows_waiting; i++)
        printf(", \"%s_wait_seconds\": %.9f", trace_kind_names[i], (double)wait_ns[i] / NS_PER_S);
    puts("}");
}

/* The file is opened only once the daemon has agreed, so a mistake costs no earlier recording. */
static bool write_rows(struct daemon_call *call, json_t *message)
{
    struct recording *recording = CONTAINER_OF(call, struct recording, call);
    size_t index;
    json_t *row;
    if (!recording->stream) {
        recording->daemon_lacks_flushes =
            call->request.with_flushes && !json_object_get(message, "flushes");
        if (recording->daemon_lacks_flushes)
            return false;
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
        bool flushes = json_is_true(json_array_get(row, 6)), is_flush = flushes && length == 0;
        fprintf(recording->stream, "%lld,%s,0,%s,%lld,%lld,0\n", time_ns / NS_PER_TICK, name,
                is_flush   ? "Flush"
                : flushes  ? "WriteFUA"
                : is_write ? "Write"
                           : "Read",
                offset, length);
        recording->count += !is_flush;
        recording->flushes += is_flush;
        recording->dropped = (uint64_t)dropped;
    }
    return fflush(recording->stream) == 0 &&
           recording->count + recording->flushes < recording->most;
}

/* The daemon may still hold rows of requests that it has answered, such as a last flush. */
static bool ask_for_last_rows(struct daemon_call *call)
{
    const struct recording *recording = CONTAINER_OF(call, struct recording, call);
    call->on_deadline = NULL;
    call->deadline_ns = monotonic_ns() + ANSWER_WAIT_NS;
    return recording->stream && call->request.with_flushes &&
           send(call->socket, "\n", 1, MSG_NOSIGNAL) == 1;
}

int run_trace(const struct arguments *arguments)
{
    const char *duration = arguments->options[OPTION_DURATION],
               *count = arguments->options[OPTION_COUNT];
    const char *output = arguments->options[OPTION_OUTPUT];
    struct recording recording = {.call = {.request.verb = CONTROL_TRACE,
                                           .client = first_word(arguments),
                                           .on_message = write_rows,
                                           .on_deadline = ask_for_last_rows},
                                  .path = is_standard_stream(output) ? NULL : output};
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
    recording.call.request.with_flushes = arguments->options[OPTION_FLUSHES];
    json_t *before = fetch_counters(arguments, 0);
    recording.call.deadline_ns = monotonic_ns() + duration_ns;
    int result = call_daemon(arguments, &recording.call, &error);
    if (recording.daemon_lacks_flushes)
        result = error_set(&error, -1,
                           "the running daemon is too old to record flushes; use 'nbdcachectl "
                           "restart', or leave out --flushes");
    if (result == 0 && (!recording.stream || ferror(recording.stream)))
        result = error_set(&error, -1, "cannot write %s: %s", recording.path ?: "the trace",
                           strerror(errno));
    if (recording.stream && recording.path)
        fclose(recording.stream);
    const json_t *ending = recording.call.result;
    recording.dropped = max_u64(recording.dropped, json_count_at(ending, "dropped"));
    bool daemon_has_stopped = ending && !json_object_get(ending, "dropped");
    json_t *after = result == 0 && !daemon_has_stopped
                        ? fetch_counters(arguments, monotonic_ns() + ANSWER_WAIT_NS)
                        : NULL;
    measure_waiting(&recording, before, after);
    json_decref(before);
    json_decref(after);
    json_decref(recording.call.result);
    if (result < 0)
        return report_failure(arguments, error.text);
    summarize(&recording, arguments->options[OPTION_JSON]);
    return EXIT_SUCCESS;
}
