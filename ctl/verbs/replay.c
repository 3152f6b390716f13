/*
 * `replay` plays a trace against an NBD server. If asked, it keeps a hash of each sector whose
 * content it knows, and checks each read against those.
 */
#include "verbs/verbs.h"

#include <Judy.h>
#include <errno.h>
#include <inttypes.h>
#include <libnbd.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <xxhash.h>

#include "cli/output.h"
#include "common/log.h"
#include "common/progress.h"
#include "common/random.h"
#include "common/units.h"
#include "control/describe.h"
#include "device/remote.h"
#include "trace/trace.h"

#define DEPTH_MAX 1024U
#define TIMED_DEPTH 64U

struct flight {
    struct replay *replay;
    struct trace_request request;
    bool is_busy;
    uint8_t *data;
    uint64_t started_ns;
};

struct replay {
    const struct arguments *arguments;
    struct nbd_handle *handle;
    uint64_t disk_bytes, random;
    struct flight flights[DEPTH_MAX];
    size_t depth, in_flight;
    struct latencies latencies[TRACE_KINDS];
    uint64_t played; /* requests of the chosen volume */
    bool can_flush, can_fua, has_left_out_flush;
    void *hashes; /* of each sector whose content is known */
    uint64_t checked_sectors, wrong_sectors;
    int result;
    struct error *error;
};

static void note_sector(struct replay *replay, const struct flight *flight, uint64_t at)
{
    const struct trace_request *request = &flight->request;
    if (at < request->offset || at + SECTOR_BYTES > request->offset + request->length) {
        if (request->is_write)
            JudyLDel(&replay->hashes, at / SECTOR_BYTES, PJE0);
        return;
    }
    Word_t hash = XXH3_64bits(flight->data + (at - request->offset), SECTOR_BYTES) | 1;
    void **place = JudyLIns(&replay->hashes, at / SECTOR_BYTES, PJE0);
    if (place == PPJERR)
        out_of_memory();
    Word_t *known = (Word_t *)place;
    if (request->is_write || !*known) {
        *known = hash;
        return;
    }
    replay->checked_sectors++;
    if (*known != hash && replay->wrong_sectors++ == 0)
        log_error("the read at byte %" PRIu64 " gave wrong data", at);
}

static int on_answer(void *data, int *error) /* NOLINT(readability-non-const-parameter) */
{
    struct flight *flight = data;
    struct replay *replay = flight->replay;
    const struct trace_request *request = &flight->request;
    latencies_add(&replay->latencies[trace_kind_of(request)], monotonic_ns() - flight->started_ns,
                  request->length);
    if (*error && replay->result == 0 && request->is_flush)
        replay->result = error_set(replay->error, -*error, "a flush failed: %s", strerror(*error));
    if (*error && replay->result == 0)
        replay->result =
            error_set(replay->error, -*error, "the %s at byte %" PRIu64 " failed: %s",
                      request->is_write ? "write" : "read", request->offset, strerror(*error));
    for (uint64_t at = round_down(request->offset, SECTOR_BYTES);
         replay->arguments->options[OPTION_VERIFY] && !*error &&
         at < request->offset + request->length;
         at += SECTOR_BYTES)
        note_sector(replay, flight, at);
    free(flight->data);
    flight->data = NULL;
    flight->is_busy = false;
    replay->in_flight--;
    return 1;
}

static void note_libnbd_error(struct replay *replay)
{
    if (replay->result == 0)
        replay->result =
            error_set(replay->error, -EIO, "%s: %s", replay->arguments->words[1], nbd_get_error());
}

/* nbd_poll counts in milliseconds, so the last one is spent polling. */
static void await(struct replay *replay, int64_t most_ns)
{
    if (nbd_poll(replay->handle,
                 most_ns < 0 ? -1 : (int)min_u64((uint64_t)most_ns / NS_PER_MS, 1000)) < 0)
        note_libnbd_error(replay);
}

/*
 * NBD does not order requests in flight. So a flush covers only the writes that were answered, and
 * a write among overlapping requests has no sure outcome.
 */
static bool must_wait(const struct replay *replay, const struct trace_request *request)
{
    for (size_t i = 0; i < replay->depth && request->is_flush; i++)
        if (replay->flights[i].is_busy && replay->flights[i].request.is_write)
            return true;
    for (size_t i = 0; i < replay->depth && replay->arguments->options[OPTION_VERIFY]; i++) {
        const struct trace_request *other = &replay->flights[i].request;
        if (replay->flights[i].is_busy && (other->is_write || request->is_write) &&
            round_down(other->offset, SECTOR_BYTES) < request->offset + request->length &&
            round_down(request->offset, SECTOR_BYTES) < other->offset + other->length)
            return true;
    }
    return replay->in_flight == replay->depth;
}

static void issue(struct replay *replay, const struct trace_request *request)
{
    while (replay->result == 0 && must_wait(replay, request))
        await(replay, -1);
    if (replay->result < 0)
        return;
    struct flight *flight = replay->flights;
    while (flight->is_busy)
        flight++;
    uint64_t *words =
        request->is_flush
            ? NULL
            : must_realloc(NULL, div_round_up(request->length, sizeof(*words)), sizeof(*words));
    for (size_t i = 0;
         words && request->is_write && i < div_round_up(request->length, sizeof(*words)); i++)
        words[i] = random_next(&replay->random);
    *flight = (struct flight){replay, *request, true, (uint8_t *)words, monotonic_ns()};
    nbd_completion_callback callback = {.callback = on_answer, .user_data = flight};
    replay->in_flight++;
    if ((request->is_flush ? nbd_aio_flush(replay->handle, callback, 0)
         : request->is_write
             ? nbd_aio_pwrite(replay->handle, words, request->length, request->offset, callback,
                              request->is_fua && replay->can_fua ? LIBNBD_CMD_FLAG_FUA : 0)
             : nbd_aio_pread(replay->handle, words, request->length, request->offset, callback,
                             0)) < 0)
        note_libnbd_error(replay);
}

static void issue_flush(struct replay *replay)
{
    if (replay->can_flush)
        issue(replay, &(struct trace_request){.is_flush = true});
    else
        replay->has_left_out_flush = true;
}

static void play_request(struct replay *replay, const struct trace *trace,
                         struct trace_request request)
{
    bool wraps = replay->arguments->options[OPTION_WRAP] && replay->disk_bytes;
    if (!wraps && request.offset + request.length > replay->disk_bytes)
        replay->result = error_set(
            replay->error, -EINVAL,
            "%s:%" PRIu64 ": the request ends at byte %" PRIu64
            ", beyond the disk's size of %" PRIu64 "; use a larger disk, or --wrap",
            trace->path, trace->line_number, request.offset + request.length, replay->disk_bytes);
    for (uint64_t left = request.length; left && replay->disk_bytes && replay->result == 0;
         left -= request.length) {
        request.offset %= replay->disk_bytes;
        request.length = (uint32_t)min_u64(min_u64(left, PAYLOAD_BYTES_MAX),
                                           replay->disk_bytes - request.offset);
        issue(replay, &request);
        request.offset += request.length;
    }
    if (request.is_flush || (request.is_fua && !replay->can_fua))
        issue_flush(replay);
    replay->played++;
}

static void play(struct replay *replay, struct trace *trace)
{
    const char *volume = replay->arguments->options[OPTION_VOLUME];
    struct progress progress = progress_begin("replaying");
    struct trace_request request;
    int more = 0;
    replay->can_flush = nbd_can_flush(replay->handle) == 1;
    replay->can_fua = nbd_can_fua(replay->handle) == 1;
    while (replay->result == 0 && (more = trace_next(trace, &request, replay->error)) > 0) {
        if (volume && strcasecmp(volume, trace->volumes[request.volume]) != 0)
            continue;
        for (int64_t early_ns;
             replay->arguments->options[OPTION_TIMED] && replay->result == 0 &&
             (early_ns = (int64_t)(progress.started_ns + request.time_ns - monotonic_ns())) > 0;)
            await(replay, early_ns);
        play_request(replay, trace, request);
        progress_show(&progress, input_position(trace->input), input_size(trace->input));
    }
    progress_end(&progress);
    replay->result = more < 0 ? more : replay->result;
    /* Hanging up on answers that are still to come would abort some releases of nbdkit. */
    while (replay->in_flight && nbd_aio_in_flight(replay->handle) > 0 &&
           nbd_poll(replay->handle, -1) >= 0)
        continue;
    if (replay->result == 0 && replay->can_flush && nbd_flush(replay->handle, 0) < 0)
        note_libnbd_error(replay);
    if (replay->result == 0 && replay->played == 0)
        replay->result = error_set(
            replay->error, -EINVAL,
            "the trace has no volume \"%s\"; 'nbdcachectl analyze --json' lists them", volume);
    if (replay->has_left_out_flush)
        log_warning("the server takes no flushes, so those of the trace were left out");
    if (!volume && trace->volume_count > 1)
        log_warning("all %zu volumes of the trace went to this one disk; --volume picks one",
                    trace->volume_count);
}

static void report(const struct replay *replay, const struct trace *trace, uint64_t elapsed_ns)
{
    uint64_t requests = replay->latencies[0].count + replay->latencies[1].count;
    json_t *figures = json_pack("{s:I, s:f}", "requests", (json_int_t)requests, "seconds",
                                (double)elapsed_ns / NS_PER_S);
    for (size_t i = 0; i < TRACE_KINDS; i++)
        json_object_set_new(figures, trace_kind_names[i],
                            describe_latencies(&replay->latencies[i]));
    json_put_count(figures, "checked_sectors", replay->checked_sectors);
    json_put_count(figures, "wrong_sectors", replay->wrong_sectors);
    json_put_count(figures, "skipped_rows", trace->skipped_rows);
    if (replay->arguments->options[OPTION_JSON]) {
        print_json(figures);
    } else {
        printf("%" PRIu64 " requests in %s; %" PRIu64 " sectors checked, %" PRIu64
               " wrong\n%-6s %9s %9s %9s %9s %9s\n",
               requests, duration_text(elapsed_ns).text, replay->checked_sectors,
               replay->wrong_sectors, "", "REQUESTS", "P50/us", "P90/us", "P99/us", "MAX/us");
        for (size_t i = 0; i < TRACE_KINDS; i++) {
            const json_t *own = json_object_get(figures, trace_kind_names[i]);
            if (i == TRACE_FLUSH && replay->latencies[i].count == 0)
                continue;
            printf("%-6s %9" PRIu64 " %9.0f %9.0f %9.0f %9.0f\n", trace_kind_names[i],
                   json_count_at(own, "requests"), json_real_at(own, "p50_us"),
                   json_real_at(own, "p90_us"), json_real_at(own, "p99_us"),
                   json_real_at(own, "max_us"));
        }
    }
    json_decref(figures);
}

int run_replay(const struct arguments *arguments)
{
    double depth = arguments->options[OPTION_TIMED] ? TIMED_DEPTH : 1;
    struct trace trace;
    struct error error;
    if (!arguments->options[OPTION_OVERWRITE] && !arguments->options[OPTION_FORCE])
        return report_misuse(
            arguments, "replay destroys the data on %s; add --overwrite if that is what you want",
            arguments->words[1]);
    if (arguments->options[OPTION_DEPTH] &&
        (!parse_number(arguments->options[OPTION_DEPTH], &depth) || depth < 1 || depth > DEPTH_MAX))
        return report_misuse(arguments, "--depth needs a number from 1 to %u", DEPTH_MAX);
    if (!trace_check_options(arguments))
        return EXIT_USAGE;
    struct replay *replay = must_calloc(1, sizeof(*replay));
    replay->arguments = arguments;
    replay->depth = (size_t)depth;
    replay->random = monotonic_ns();
    replay->error = &error;
    replay->result = trace_open(&trace, arguments->words[0], arguments, &error);
    if (replay->result == 0)
        replay->result =
            remote_connect(&(struct remote_address){arguments->words[1], 30 * NS_PER_S, true, NULL},
                           &replay->handle, &error);
    if (replay->result == 0) {
        uint64_t started_ns = monotonic_ns();
        replay->disk_bytes = (uint64_t)nbd_get_size(replay->handle);
        play(replay, &trace);
        if (replay->result == 0)
            report(replay, &trace, monotonic_ns() - started_ns);
        nbd_shutdown(replay->handle, 0);
    }
    if (replay->result == 0 && replay->wrong_sectors)
        replay->result = error_set(&error, -EIO, "%" PRIu64 " sectors were read back wrong",
                                   replay->wrong_sectors);
    int status = replay->result < 0 ? report_failure(arguments, error.text) : EXIT_SUCCESS;
    nbd_close(replay->handle);
    for (size_t i = 0; i < replay->depth; i++)
        free(replay->flights[i].data);
    JudyLFreeArray(&replay->hashes, PJE0);
    free(replay);
    trace_close(&trace);
    return status;
}
