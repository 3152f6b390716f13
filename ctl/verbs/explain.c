/* `explain` puts the last plan, the reasons for it, and advice on size into plain words. */
#include "verbs/verbs.h"

#include <inttypes.h>
#include <math.h>

#include "view/fetch.h"
#include "view/text.h"

/* The estimates are no more exact than this. */
#define SAME_PERCENT 3

static const char *writes_in_words(const json_t *client)
{
    if (json_says(client, "write_policy", "wb"))
        return "a cached write goes to the SSD first, and to the disk later";
    if (json_says(client, "write_policy", "wt"))
        return "writes go to both the disk and the SSD";
    return json_says(client, "write_policy", "ro")
               ? "writes go straight to the disk, and only reads are cached"
               : "all requests go straight to the disk";
}

static const char *usual_in_words(const json_t *decision)
{
    if (json_says(decision, "topic", "writes"))
        return "caching every write";
    if (json_says(decision, "topic", "admission"))
        return "caching every read";
    return json_says(decision, "topic", "eviction") ? "lru" : "reading nothing more";
}

/* Lists the gains that do not round to nothing, as "a, b and c". */
static void list_gains(const json_t *decision, char *text, size_t room)
{
    static const char *const kinds[][2] = {{"wait_gain", "waiting for the disk"},
                                           {"disk_time_gain", "work for the disk"},
                                           {"ssd_write_gain", "writing to the SSD"}};
    size_t shown[ARRAY_LENGTH(kinds)], count = 0;
    for (size_t i = 0; i < ARRAY_LENGTH(kinds); i++)
        if (fabs(json_real_at(decision, kinds[i][0])) >= 0.01)
            shown[count++] = i;
    for (size_t i = 0; i < count; i++) {
        double gain = json_real_at(decision, kinds[shown[i]][0]);
        const char *joint = i + 1 == count ? " and " : ", ";
        snprintf(text + strlen(text), room - strlen(text), "%s%.0f%% %s %s", i ? joint : "",
                 100 * fabs(gain), gain < 0 ? "more" : "less", kinds[shown[i]][1]);
    }
}

/* The daemon gives clauses, which begin in lower case. */
static void print_point(FILE *stream, const char *clause, const char *rest)
{
    char first = clause[0];
    print_wrapped(stream, 2, "- %c%s%s.", first >= 'a' && first <= 'z' ? first - 'a' + 'A' : first,
                  first ? clause + 1 : "", rest);
}

static void print_decision(FILE *stream, const json_t *decision)
{
    char gains[256] = "", rest[512];
    list_gains(decision, gains, sizeof(gains));
    if (gains[0])
        snprintf(rest, sizeof(rest), ", because %s. Compared with %s, that should mean %s",
                 json_text_at(decision, "reason"), usual_in_words(decision), gains);
    else
        snprintf(rest, sizeof(rest), ", because %s", json_text_at(decision, "reason"));
    print_point(stream, json_text_at(decision, "choice"), rest);
}

/* The config, a drain or a broken mirror can overrule the plan's choice for writes. */
static bool is_in_force(const json_t *client, const json_t *decision)
{
    if (json_says(client, "write_policy", "off"))
        return false;
    return !json_says(decision, "topic", "writes") || json_says(client, "write_policy", "wb");
}

static void print_plan(FILE *stream, const json_t *client)
{
    const json_t *decisions = json_object_get(client, "decisions");
    size_t index;
    json_t *decision;
    if (json_says(client, "write_policy", "off"))
        return;
    if (json_text_at(client, "reason")[0])
        print_point(stream, json_text_at(client, "reason"), "");
    if (!decisions)
        print_wrapped(stream, 2, "- Blocks are evicted by %s.", json_text_at(client, "eviction"));
    json_array_foreach (decisions, index, decision)
        if (is_in_force(client, decision))
            print_decision(stream, decision);
}

static void print_disk_work(FILE *stream, const json_t *work)
{
    double now = 100 * json_real_at(work, "now"), half = 100 * json_real_at(work, "half"),
           twice = 100 * json_real_at(work, "twice");
    char share[64] = "about as much work as",
         others[128] = "Half or twice the space would not change that.";
    if (fabs(now - 100) > SAME_PERCENT)
        snprintf(share, sizeof(share), "about %.0f%% of the work that", now);
    if (fabs(half - now) >= 1 || fabs(twice - now) >= 1)
        snprintf(others, sizeof(others),
                 "With half the space it would have %.0f%%, and with twice the space %.0f%%.", half,
                 twice);
    print_wrapped(stream, 2, "- By an estimate, its disk has %s it would have with no cache. %s",
                  share, others);
}

static void print_client(FILE *stream, const json_t *client)
{
    const json_t *work = json_object_get(client, "disk_work");
    const char *name = json_text_at(client, "name");
    uint64_t reads = json_count_at(client, "read_requests"),
             writes = json_count_at(client, "write_requests");
    fputc('\n', stream);
    if (!json_says(client, "state", "online") && reads + writes == 0) {
        print_wrapped(stream, 0, "%s is not being served; its state is \"%s\".", name,
                      json_text_at(client, "state"));
        return;
    }
    print_wrapped(stream, 0,
                  "%s holds %s of the cache and may hold up to %s. Its quota, which others cannot "
                  "take from it, is %s.",
                  name, size_at(client, "used_bytes").text, size_at(client, "limit_bytes").text,
                  size_at(client, "quota_bytes").text);
    if (reads + writes)
        print_wrapped(stream, 2, "- It has sent %" PRIu64 " read%s and %" PRIu64 " write%s.", reads,
                      reads == 1 ? "" : "s", writes, writes == 1 ? "" : "s");
    else
        print_wrapped(stream, 2, "- It has sent no requests yet.");
    print_wrapped(stream, 2, "- Its mode is %s: %s.", write_mode_text(client),
                  writes_in_words(client));
    print_plan(stream, client);
    if (work && !json_says(client, "write_policy", "off"))
        print_disk_work(stream, work);
}

static void print_reasons(FILE *stream, const json_t *status)
{
    const json_t *cache = json_object_get(status, "cache");
    size_t index;
    json_t *client;
    print_wrapped(stream, 0,
                  "The %s policy plans the use of the cache at least every %s. The "
                  "reasons below are those of its last plan.",
                  json_text_at(status, "partitioner"), epoch_text(status).text);
    if (json_count_at(cache, "write_budget_bytes"))
        print_wrapped(stream, 0, "The write budget allows %s a day to the SSD, and %s is saved up.",
                      size_at(cache, "write_budget_bytes").text,
                      size_at(cache, "saved_budget_bytes").text);
    fputc('\n', stream);
    print_wrapped(stream, 0, "%s", json_text_at(json_object_get(status, "sizing"), "advice"));
    json_array_foreach (json_object_get(status, "clients"), index, client)
        print_client(stream, client);
}

int run_explain(const struct arguments *arguments)
{
    return show_status(arguments, fetch_status_with_curves, print_reasons);
}
