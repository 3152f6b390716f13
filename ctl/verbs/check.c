/* `check` reads a stopped cache through and lists its dirty data. It changes nothing. */
#include "verbs/verbs.h"

#include <inttypes.h>
#include <stdio.h>

#include "access/offline.h"
#include "cli/output.h"
#include "common/progress.h"
#include "common/units.h"
#include "control/describe.h"
#include "view/problems.h"

#define RANGES_LISTED 100000

struct checking {
    struct progress progress;
    uint32_t block_bytes;
};

static void show(const struct verify_report *report, void *context)
{
    struct checking *checking = context;
    progress_show(&checking->progress, report->checked_blocks * checking->block_bytes,
                  report->total_blocks * checking->block_bytes);
}

static json_t *describe_clients(const struct engine *engine)
{
    json_t *clients = json_array();
    for (const struct client *client = NULL; (client = engine_next_client(engine, client));) {
        json_t *object = json_object();
        struct client_status status;
        client_status(client, &status);
        json_put_text(object, "name", client_record(client)->name);
        json_put_text(object, "backing", client_record(client)->locator);
        json_put_count(object, "used_bytes", status.used_bytes);
        json_put_count(object, "dirty_bytes", status.dirty_bytes);
        json_put_count(object, "lost_bytes", status.lost_bytes);
        json_object_set_new(object, "dirty_ranges",
                            describe_ranges(client, client_next_dirty, RANGES_LISTED));
        json_object_set_new(object, "lost_ranges",
                            describe_ranges(client, client_next_lost, RANGES_LISTED));
        json_array_append_new(clients, object);
    }
    return clients;
}

static void print_findings(const json_t *findings)
{
    size_t index;
    json_t *client;
    printf("The cache was %s. Of %" PRIu64 " blocks, %" PRIu64 " dirty and %" PRIu64
           " clean ones are bad.\n",
           json_is_true(json_object_get(findings, "stopped_cleanly")) ? "stopped cleanly"
                                                                      : "not stopped cleanly",
           json_count_at(findings, "checked_blocks"), json_count_at(findings, "bad_dirty_blocks"),
           json_count_at(findings, "bad_clean_blocks"));
    if (json_count_at(findings, "bad_copies"))
        printf("%" PRIu64 " mirrored blocks have one bad copy and one good one.\n",
               json_count_at(findings, "bad_copies"));
    if (json_says(json_object_get(findings, "cache"), "mirror", "degraded"))
        printf("The mirror lacks a second device.\n");
    json_array_foreach (json_object_get(findings, "clients"), index, client) {
        printf("%s: %s cached, %s dirty, %s lost; its disk is %s\n", json_text_at(client, "name"),
               size_text(json_count_at(client, "used_bytes")).text,
               size_text(json_count_at(client, "dirty_bytes")).text,
               size_text(json_count_at(client, "lost_bytes")).text,
               json_text_at(client, "backing"));
        print_ranges(stdout, "lost", json_object_get(client, "lost_ranges"));
    }
}

int run_check(const struct arguments *arguments)
{
    struct offline offline;
    struct error error;
    struct engine_status status;
    struct verify_report report;
    if (offline_begin(&offline, arguments, CACHE_INSPECT, &error) < 0) {
        offline_end(&offline);
        return report_failure(arguments, error.text);
    }
    engine_status(offline.cache.engine, &status);
    struct checking checking = {progress_begin("checking"), status.block_bytes};
    engine_verify(offline.cache.engine, &report, show, &checking);
    progress_end(&checking.progress);

    json_t *findings = json_pack("{s:o, s:o}", "cache", describe_cache(offline.cache.engine),
                                 "clients", describe_clients(offline.cache.engine));
    json_put_bool(findings, "ok",
                  report.bad_dirty_blocks + report.bad_clean_blocks + report.bad_copies == 0);
    json_put_bool(findings, "stopped_cleanly", status.was_stopped_cleanly);
    json_put_count(findings, "checked_blocks", report.checked_blocks);
    json_put_count(findings, "bad_dirty_blocks", report.bad_dirty_blocks);
    json_put_count(findings, "bad_clean_blocks", report.bad_clean_blocks);
    json_put_count(findings, "bad_copies", report.bad_copies);
    (arguments->options[OPTION_JSON] ? print_json : print_findings)(findings);
    json_decref(findings);
    offline_end(&offline);
    if (report.bad_dirty_blocks)
        return report_failure(arguments, "dirty data is lost; 'nbdcachectl recover' writes back "
                                         "the rest. Replace the cache device");
    if (report.bad_copies)
        return report_failure(arguments, "some dirty blocks have only one good copy. No data is "
                                         "lost, but a cache device is failing");
    if (report.bad_clean_blocks)
        return report_failure(
            arguments, "clean blocks are bad. No data is lost, but the cache device is failing");
    return EXIT_SUCCESS;
}
