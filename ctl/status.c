/* `status`, for people. */
#include "status.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "common/units.h"

#define RANGES_SHOWN 8U

int show_status(const struct arguments *arguments, void (*print)(const json_t *status))
{
    struct daemon_call call = {.request.verb = CONTROL_STATUS};
    struct error error;
    int result = call_daemon(arguments, &call, &error);
    json_t *clients = json_object_get(call.result, "clients");
    for (size_t i = json_array_size(clients); arguments->word_count && i-- > 0;)
        if (strcmp(json_text_at(json_array_get(clients, i), "name"), arguments->words[0]) != 0)
            json_array_remove(clients, i);
    if (result == 0 && arguments->word_count && json_array_size(clients) == 0)
        result = error_set(&error, -1, "there is no client \"%s\"; 'nbdcachectl status' lists them",
                           arguments->words[0]);
    if (result == 0)
        (arguments->options[OPTION_JSON] ? print_json : print)(call.result);
    json_decref(call.result);
    return result < 0 ? report_failure(arguments, error.text) : EXIT_SUCCESS;
}

struct short_text size_at(const json_t *object, const char *key)
{
    return size_text(json_count_at(object, key));
}

void print_ranges(const char *label, const json_t *ranges)
{
    for (size_t i = 0; i < min_u64(json_array_size(ranges), RANGES_SHOWN); i++) {
        const json_t *range = json_array_get(ranges, i);
        printf("  %s: %" PRIu64 " bytes at offset %" PRIu64 "\n", label,
               json_count_at(range, "length"), json_count_at(range, "offset"));
    }
    if (json_array_size(ranges) > RANGES_SHOWN)
        printf("  --json lists more\n");
}

static void print_problems(const json_t *cache, const json_t *clients)
{
    size_t index;
    json_t *item;
    json_array_foreach (json_object_get(cache, "devices"), index, item)
        if (strcmp(json_text_at(item, "state"), "removing") == 0)
            printf("cache device %s is being removed; %s is left on it\n",
                   json_text_at(item, "path"), size_at(item, "used_bytes").text);
        else if (strcmp(json_text_at(item, "state"), "online") != 0)
            printf("PROBLEM: a cache device is %s %s\n", json_text_at(item, "state"),
                   json_text_at(item, "path"));
    if (strcmp(json_text_at(cache, "journal"), "cache") != 0)
        printf("PROBLEM: the journal is not on the cache (%s); see the log\n",
               json_text_at(cache, "journal"));
    json_array_foreach (clients, index, item) {
        const char *name = json_text_at(item, "name");
        if (json_text_at(item, "error")[0])
            printf("PROBLEM: %s is %s: %s\n", name, json_text_at(item, "state"),
                   json_text_at(item, "error"));
        if (json_count_at(item, "lost_bytes"))
            printf("PROBLEM: %s has lost dirty data, which gives errors until it is overwritten\n",
                   name);
        print_ranges("lost", json_object_get(item, "lost_ranges"));
        if (json_is_true(json_object_get(item, "misses_latency_target")))
            printf("PROBLEM: %s cannot meet its latency target: %s\n", name,
                   json_text_at(item, "reason"));
        if (json_count_at(item, "target_misses"))
            printf(
                "%s missed its latency target of %s in %" PRIu64 " of %" PRIu64 " requests\n", name,
                duration_text((uint64_t)(json_real_at(item, "latency_target_seconds") * NS_PER_S))
                    .text,
                json_count_at(item, "target_misses"),
                json_count_at(item, "read_requests") + json_count_at(item, "write_requests"));
    }
}

static void print_row(const json_t *client)
{
    char percent[8];
    const char *name = json_text_at(client, "name");
    uint64_t reads = json_count_at(client, "read_requests");
    uint64_t age_ns = (uint64_t)(json_real_at(client, "dirty_age_seconds") * NS_PER_S);
    if (strlen(name) > 14)
        printf("%s\n", name);
    printf("%-14s %-8s %-5s %6s %6s %6s %6s %5s %6s %6s\n", strlen(name) > 14 ? "" : name,
           json_text_at(client, "state"), json_text_at(client, "write_policy"),
           percent_text(json_count_at(client, "read_hit_blocks"),
                        json_count_at(client, "read_blocks"), percent),
           size_at(client, "quota_bytes").text, size_at(client, "used_bytes").text,
           size_at(client, "dirty_bytes").text, age_ns ? duration_text(age_ns).text : "-",
           reads ? duration_text(json_count_at(client, "read_ns") / reads).text : "-",
           size_at(client, "ssd_write_bytes").text);
}

static void print_status(const json_t *status)
{
    const json_t *cache = json_object_get(status, "cache"),
                 *clients = json_object_get(status, "clients");
    print_problems(cache, clients);
    printf("cache: %s of %s used, %s dirty, %s written; %s, epoch %" PRIu64 "\n\n",
           size_at(cache, "used_bytes").text, size_at(cache, "capacity_bytes").text,
           size_at(cache, "dirty_bytes").text, size_at(cache, "ssd_write_bytes").text,
           json_text_at(status, "partitioner"), json_count_at(status, "epoch"));
    printf("%-14s %-8s %-5s %6s %6s %6s %6s %5s %6s %6s\n", "CLIENT", "STATE", "WRITE", "HITS",
           "QUOTA", "USED", "DIRTY", "AGE", "READ", "SSD");
    for (size_t i = 0; i < json_array_size(clients); i++)
        print_row(json_array_get(clients, i));
}

int run_status(const struct arguments *arguments)
{
    return show_status(arguments, print_status);
}
