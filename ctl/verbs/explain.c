/* `explain` puts the last plan, and the reasons for it, into plain words. */
#include "verbs/verbs.h"

#include <inttypes.h>
#include <math.h>

#include "view/fetch.h"
#include "view/status.h"
#include "view/text.h"

static const char *writes_in_words(const json_t *client)
{
    if (json_says(client, "write_policy", "wb"))
        return "Writes go to the SSD first (wb)";
    if (json_says(client, "write_policy", "wt"))
        return "Writes go to both the disk and the SSD (wt)";
    return json_says(client, "write_policy", "ro") ? "Writes go around the cache (ro)"
                                                   : "Nothing is cached (off)";
}

static void print_decision(FILE *stream, const json_t *decision)
{
    double wait = json_real_at(decision, "wait_gain"),
           disk = json_real_at(decision, "disk_time_gain"),
           wear = json_real_at(decision, "ssd_write_gain");
    char gain[128] = "";
    if (wait != 0 || disk != 0 || wear != 0)
        snprintf(
            gain, sizeof(gain),
            " Expected: %.0f%% %s waiting for the disk, %.0f%% %s disk time, %.0f%% %s SSD writes.",
            100 * fabs(wait), wait < 0 ? "more" : "less", 100 * fabs(disk),
            disk < 0 ? "more" : "less", 100 * fabs(wear), wear < 0 ? "more" : "fewer");
    print_wrapped(stream, 2, "- %s, as %s.%s", json_text_at(decision, "choice"),
                  json_text_at(decision, "reason"), gain);
}

static void print_client(FILE *stream, const json_t *client)
{
    const json_t *forecast = json_object_get(client, "forecast"),
                 *ratios = json_object_get(client, "hit_ratios");
    const char *reason = json_text_at(client, "reason");
    size_t index;
    json_t *decision;
    fputc('\n', stream);
    print_wrapped(stream, 0,
                  "%s has a quota of %s, holds %s and may hold %s. %s, and eviction is by %s.",
                  json_text_at(client, "name"), size_at(client, "quota_bytes").text,
                  size_at(client, "used_bytes").text, size_at(client, "limit_bytes").text,
                  writes_in_words(client), json_text_at(client, "eviction"));
    print_wrapped(stream, 2, "- %s.", reason[0] ? reason : "it is not served");
    json_array_foreach (json_object_get(client, "decisions"), index, decision)
        print_decision(stream, decision);
    if (forecast)
        print_wrapped(stream, 2,
                      "- its disk should be busy for %.0f%% of the time that it would be with no "
                      "cache; with half the space for %.0f%%, and with twice for %.0f%%.",
                      100 * json_real_at(forecast, "disk_time_share"),
                      100 * json_real_at(forecast, "with_half_the_space"),
                      100 * json_real_at(forecast, "with_twice_the_space"));
    if (ratios)
        print_wrapped(stream, 2,
                      "- of its reads so far, plain LRU could hit %.0f%% in this cache, %.0f%% in "
                      "half of it, and %.0f%% in one of twice the size.",
                      100 * json_real_at(ratios, "now"), 100 * json_real_at(ratios, "half"),
                      100 * json_real_at(ratios, "twice"));
}

static void print_reasons(FILE *stream, const json_t *status)
{
    const json_t *cache = json_object_get(status, "cache");
    size_t index;
    json_t *client;
    fprintf(stream, "Epoch %" PRIu64 ", planned by %s.\n", json_count_at(status, "epoch"),
            json_text_at(status, "partitioner"));
    if (json_count_at(cache, "write_budget_bytes"))
        fprintf(stream, "The SSD may be written %s a day; %s of that is saved up.\n",
                size_at(cache, "write_budget_bytes").text,
                size_at(cache, "saved_budget_bytes").text);
    print_wrapped(stream, 0, "%s", json_text_at(json_object_get(status, "sizing"), "advice"));
    json_array_foreach (json_object_get(status, "clients"), index, client)
        print_client(stream, client);
}

int run_explain(const struct arguments *arguments)
{
    return show_status(arguments, fetch_status_with_curves, print_reasons);
}
