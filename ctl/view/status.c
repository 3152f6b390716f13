#include "view/status.h"

#include <inttypes.h>

#include "common/log.h"

static void print_activities(FILE *stream, const json_t *client)
{
    const char *name = json_text_at(client, "name");
    if (json_count_at(client, "warming_bytes"))
        print_labelled(stream, "note", "%s is warming, and %s is left to load.", name,
                       size_at(client, "warming_bytes").text);
    if (json_is_true(json_object_get(client, "draining")) && json_count_at(client, "dirty_bytes"))
        print_labelled(stream, "note",
                       "%s is being drained, so its writes go to its disk meanwhile.", name);
    if (json_count_at(client, "failed_requests"))
        print_labelled(stream, "note", "%s got an error for %" PRIu64 " of its requests.", name,
                       json_count_at(client, "failed_requests"));
    if (json_count_at(client, "target_misses"))
        print_labelled(stream, "note",
                       "%s missed its latency target of %s in %" PRIu64 " of %" PRIu64 " requests.",
                       name, seconds_text(json_real_at(client, "latency_target_seconds")).text,
                       json_count_at(client, "target_misses"),
                       json_count_at(client, "read_requests") +
                           json_count_at(client, "write_requests"));
}

/* Less than a day says little of a day, so until then there is no rate. */
static void print_uptime(FILE *stream, const json_t *status)
{
    const json_t *cache = json_object_get(status, "cache");
    double seconds = json_real_at(status, "uptime_seconds"), days = seconds * NS_PER_S / NS_PER_DAY;
    char rate[64] = "";
    if (days >= 1)
        snprintf(rate, sizeof(rate), " That is %s a day.",
                 size_text((uint64_t)(json_real_at(cache, "ssd_write_bytes") / days)).text);
    print_labelled(stream, "daemon", "It has run for %s and written %s to the cache.%s",
                   seconds_text(seconds).text, size_at(cache, "ssd_write_bytes").text, rate);
}

void print_summary(FILE *stream, const json_t *status)
{
    const json_t *cache = json_object_get(status, "cache");
    size_t index;
    json_t *item;
    print_labelled(stream, "health", "%s",
                   json_text_at(json_object_get(status, "health"), "summary"));
    char *dirty = dirty_clause(cache);
    print_labelled(stream, "cache", "%s of %s is used, and %s.", size_at(cache, "used_bytes").text,
                   size_at(cache, "capacity_bytes").text, dirty);
    free(dirty);
    if (json_says(cache, "mirror", "whole"))
        print_labelled(stream, "mirror", "It is whole: all dirty data is on two devices.");
    if (json_count_at(cache, "ram_bytes"))
        print_labelled(stream, "RAM", "%s of %s is used.", size_at(cache, "ram_used_bytes").text,
                       size_at(cache, "ram_bytes").text);
    print_labelled(stream, "gain", "%s", json_text_at(json_object_get(status, "gain"), "summary"));
    print_uptime(stream, status);
    print_labelled(stream, "policy", "The %s policy divides the cache anew every %s.",
                   json_text_at(status, "partitioner"), epoch_text(status).text);
    if (json_is_true(json_object_get(cache, "loading_index")))
        print_labelled(stream, "note",
                       "The list of cached blocks is still being read, so some reads miss.");
    json_array_foreach (json_object_get(cache, "devices"), index, item)
        if (json_says(item, "state", "removing"))
            print_labelled(stream, "note", "Cache device %s is being removed; %s is left on it.",
                           json_text_at(item, "path"), size_at(item, "used_bytes").text);
    json_array_foreach (json_object_get(status, "clients"), index, item)
        print_activities(stream, item);
}

/* A path or a URI is never wrapped, so that it can be copied. */
static void print_whole(FILE *stream, const char *label, const char *text, const char *remark)
{
    char *line = must_format("%*s: %s%s", LABEL_COLUMNS, label, text, remark);
    mask_controls(line);
    if (text[0])
        fprintf(stream, "%s\n", line);
    free(line);
}

void print_client_details(FILE *stream, const json_t *client)
{
    uint64_t connections = json_count_at(client, "connections");
    char remark[96] = " has no connections.";
    if (connections)
        snprintf(remark, sizeof(remark), " has %" PRIu64 " connection%s.", connections,
                 connections == 1 ? "" : "s");
    print_whole(stream, "client", json_text_at(client, "name"), remark);
    snprintf(remark, sizeof(remark), " (%s, %s%s)", json_text_at(client, "format"),
             size_at(client, "size_bytes").text,
             json_is_true(json_object_get(client, "read_only")) ? ", read-only" : "");
    print_whole(stream, "disk", json_text_at(client, "backing"),
                json_count_at(client, "size_bytes") ? remark : "");
    print_whole(stream, "URI", json_text_at(client, "uri"), "");
    print_whole(stream, "TCP", json_text_at(client, "listen"), "");
}
