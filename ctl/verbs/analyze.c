/*
 * `analyze` shows a trace's access classes, reuse distances and miss-ratio curve, in 4 KiB blocks.
 */
#include "verbs/verbs.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>

#include "cli/output.h"
#include "common/bounds.h"
#include "common/progress.h"
#include "common/units.h"
#include "policy/curves/curve.h"
#include "trace/trace.h"

#define SAMPLED_ENTRIES 16384U

static const char *const class_names[ACCESS_CLASSES] = {"cr", "cw", "rar", "raw", "war", "waw"};

struct tally {
    uint64_t requests[2], bytes[2]; /* reads, writes */
    uint64_t flushes, fua_writes;
    double classes[ACCESS_CLASSES];
    uint64_t trd, urd;
    struct reuses reuses;
};

struct volume {
    struct reuse reuse;
    struct tally tally;
};

struct analysis {
    struct volume *volumes[CLIENTS_MAX];
    struct volume whole;        /* all volumes in one cache */
    uint64_t first_ns, last_ns; /* of the reads and writes */
};

static void count_request(struct volume *volume, const struct trace_request *request, uint64_t key)
{
    struct tally *tally = &volume->tally;
    tally->flushes += request->is_flush;
    tally->fua_writes += request->is_fua;
    if (request->is_flush)
        return;
    uint64_t first = request->offset / BLOCK_BYTES_MIN,
             end = div_round_up(request->offset + request->length, BLOCK_BYTES_MIN);
    tally->requests[request->is_write]++;
    tally->bytes[request->is_write] += request->length;
    tally->reuses.touched[request->is_write] += (double)(end - first);
    for (uint64_t block = first; block < end; block++) {
        struct access access;
        if (!reuse_touch(&volume->reuse, key | block, request->is_write, &access))
            continue;
        reuses_add(&tally->reuses, &access);
        tally->classes[access.kind] += access.weight;
        tally->trd = max_u64(tally->trd, access.distance);
        tally->urd = request->is_write ? tally->urd : max_u64(tally->urd, access.distance);
    }
}

static void count_in_volume(struct analysis *analysis, const struct trace_request *request)
{
    struct volume **volume = &analysis->volumes[request->volume];
    /* While there is one volume it is the whole, and is copied only if a second appears. */
    if (request->volume == 1 && !*volume) {
        analysis->volumes[0] = must_calloc(1, sizeof(struct volume));
        analysis->volumes[0]->tally = analysis->whole.tally;
        reuse_copy(&analysis->volumes[0]->reuse, &analysis->whole.reuse);
    }
    if (request->volume > 0 && !*volume) {
        *volume = must_calloc(1, sizeof(**volume));
        reuse_init(&(*volume)->reuse, analysis->whole.reuse.most_entries);
    }
    if (*volume)
        count_request(*volume, request, 0);
    count_request(&analysis->whole, request, (uint64_t)request->volume << 40);
}

static json_t *describe_curve(const struct tally *tally, uint64_t working_set)
{
    struct curve all, reads;
    json_t *points = json_array();
    curve_of(&tally->reuses, CURVE_ALL, &all);
    curve_of(&tally->reuses, CURVE_READS, &reads);
    /* Four sizes to each doubling, all on the edges of the curve's buckets, where it is exact. */
    for (unsigned power = 0;; power++) {
        uint64_t size = (UINT64_C(4) + power % 4) << (power / 4 + 2);
        json_t *point = json_object();
        json_put_count(point, "size_bytes", size * BLOCK_BYTES_MIN);
        json_put_real(point, "miss_ratio", 1 - curve_at(&all, size));
        json_put_real(point, "read_miss_ratio", 1 - curve_at(&reads, size));
        json_array_append_new(points, point);
        if (size >= working_set && power % 4 == 0)
            return points;
    }
}

static json_t *describe(const struct tally *tally)
{
    json_t *object = json_object();
    uint64_t working_set = (uint64_t)llround(tally->classes[ACCESS_CR] + tally->classes[ACCESS_CW]);
    json_put_count(object, "requests", tally->requests[0] + tally->requests[1]);
    json_put_count(object, "read_requests", tally->requests[0]);
    json_put_count(object, "write_requests", tally->requests[1]);
    json_put_count(object, "flush_requests", tally->flushes);
    json_put_count(object, "fua_requests", tally->fua_writes);
    json_put_count(object, "read_bytes", tally->bytes[0]);
    json_put_count(object, "write_bytes", tally->bytes[1]);
    for (size_t i = 0; i < ACCESS_CLASSES; i++)
        json_put_count(object, class_names[i], (uint64_t)llround(tally->classes[i]));
    json_put_count(object, "trd", tally->trd);
    json_put_count(object, "urd", tally->urd);
    json_put_count(object, "working_set_blocks", working_set);
    json_put_count(object, "working_set_bytes", working_set * BLOCK_BYTES_MIN);
    json_object_set_new(object, "miss_ratio_curve", describe_curve(tally, working_set));
    return object;
}

static json_t *describe_all(const struct analysis *analysis, const struct trace *trace)
{
    json_t *report = describe(&analysis->whole.tally), *clients = json_array();
    json_put_text(report, "format", trace->format->name);
    json_put_bool(report, "exact", analysis->whole.reuse.rate == 1);
    json_put_real(report, "seconds", (double)(analysis->last_ns - analysis->first_ns) / NS_PER_S);
    json_put_count(report, "skipped_rows", trace->skipped_rows);
    for (size_t i = 0; i < trace->volume_count; i++) {
        json_t *client = describe(&(analysis->volumes[i] ?: &analysis->whole)->tally);
        char *name = trace_client_name(trace, i, trace->volume_count > 1);
        json_put_text(client, "name", name);
        json_put_text(client, "volume", trace->volumes[i]);
        json_array_append_new(clients, client);
        free(name);
    }
    json_object_set_new(report, "clients", clients);
    return report;
}

static void print_figures(const json_t *figures)
{
    printf("%" PRIu64 " requests: %s read, %s written; the working set is %s\n",
           json_count_at(figures, "requests"), size_text(json_count_at(figures, "read_bytes")).text,
           size_text(json_count_at(figures, "write_bytes")).text,
           size_text(json_count_at(figures, "working_set_bytes")).text);
    if (json_count_at(figures, "flush_requests") || json_count_at(figures, "fua_requests"))
        printf("%" PRIu64 " flushes besides; %" PRIu64 " of the writes have FUA\n",
               json_count_at(figures, "flush_requests"), json_count_at(figures, "fua_requests"));
    printf("blocks:");
    for (size_t i = 0; i < ACCESS_CLASSES; i++)
        printf("  %s %" PRIu64, class_names[i], json_count_at(figures, class_names[i]));
    printf("\nlongest reuse distance (TRD) %" PRIu64 " blocks; of a read (URD) %" PRIu64 "\n",
           json_count_at(figures, "trd"), json_count_at(figures, "urd"));
}

static void print_report(const json_t *report)
{
    const json_t *curve = json_object_get(report, "miss_ratio_curve"),
                 *clients = json_object_get(report, "clients");
    printf("%s format, %s long, %s\n", json_text_at(report, "format"),
           duration_text((uint64_t)(json_real_at(report, "seconds") * NS_PER_S)).text,
           json_is_true(json_object_get(report, "exact")) ? "exact" : "sampled");
    print_figures(report);
    printf("\n%9s %8s %12s\n", "LRU CACHE", "MISSES", "READ MISSES");
    for (size_t i = 0; i < json_array_size(curve); i += 4) {
        const json_t *point = json_array_get(curve, i);
        printf("%9s %7.1f%% %11.1f%%\n", size_text(json_count_at(point, "size_bytes")).text,
               100 * json_real_at(point, "miss_ratio"),
               100 * json_real_at(point, "read_miss_ratio"));
    }
    for (size_t i = 0; i < json_array_size(clients) && json_array_size(clients) > 1; i++) {
        printf("\n%s\n", json_text_at(json_array_get(clients, i), "name"));
        print_figures(json_array_get(clients, i));
    }
}

static int read_trace(struct analysis *analysis, struct trace *trace, struct error *error)
{
    struct progress progress = progress_begin("analyzing");
    struct trace_request request;
    int result;
    while ((result = trace_next(trace, &request, error)) > 0) {
        const uint64_t *counted = analysis->whole.tally.requests;
        if (counted[0] + counted[1] == 0)
            analysis->first_ns = analysis->last_ns = request.time_ns;
        else if (!request.is_flush)
            analysis->last_ns = request.time_ns;
        count_in_volume(analysis, &request);
        progress_show(&progress, input_position(trace->input), input_size(trace->input));
    }
    progress_end(&progress);
    return result;
}

int run_analyze(const struct arguments *arguments)
{
    struct trace trace;
    struct error error;
    if (!trace_check_options(arguments))
        return EXIT_USAGE;
    struct analysis *analysis = must_calloc(1, sizeof(*analysis));
    reuse_init(&analysis->whole.reuse, arguments->options[OPTION_SAMPLED] ? SAMPLED_ENTRIES : 0);
    int result = trace_open(&trace, arguments->words[0], arguments, &error);
    if (result == 0)
        result = read_trace(analysis, &trace, &error);
    if (result == 0) {
        json_t *report = describe_all(analysis, &trace);
        (arguments->options[OPTION_JSON] ? print_json : print_report)(report);
        json_decref(report);
    }
    for (size_t i = 0; i < CLIENTS_MAX && analysis->volumes[i]; i++) {
        reuse_destroy(&analysis->volumes[i]->reuse);
        free(analysis->volumes[i]);
    }
    reuse_destroy(&analysis->whole.reuse);
    free(analysis);
    trace_close(&trace);
    return result < 0 ? report_failure(arguments, error.text) : EXIT_SUCCESS;
}
