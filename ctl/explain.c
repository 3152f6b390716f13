/* `explain`: the last plan in plain words. */
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "status.h"

#define COLUMNS 80

/* Takes the text over. */
static void print_wrapped(int indent, char *text)
{
    int column = printf("%*s", indent, "");
    char *rest = text;
    for (const char *word; (word = strsep(&rest, " "));) {
        if (word != text && column + 1 + (int)strlen(word) > COLUMNS)
            column = printf("\n%*s", indent + 1, "") - 1;
        column += printf("%s%s", word == text ? "" : " ", word);
    }
    putchar('\n');
    free(text);
}

static void print_decision(const json_t *decision)
{
    double disk = json_real_at(decision, "disk_time_gain"),
           wear = json_real_at(decision, "ssd_write_gain");
    char gain[96] = "";
    if (disk != 0 || wear != 0)
        snprintf(gain, sizeof(gain), " Expected: %.0f%% %s disk time, %.0f%% %s SSD writes.",
                 100 * fabs(disk), disk < 0 ? "more" : "less", 100 * fabs(wear),
                 wear < 0 ? "more" : "fewer");
    print_wrapped(2, must_format("- %s, as %s.%s", json_text_at(decision, "choice"),
                                 json_text_at(decision, "reason"), gain));
}

static void print_client(const json_t *client)
{
    const json_t *forecast = json_object_get(client, "forecast");
    const char *reason = json_text_at(client, "reason");
    size_t index;
    json_t *decision;
    putchar('\n');
    print_wrapped(0, must_format("%s has a quota of %s and may hold %s, with %s and %s:",
                                 json_text_at(client, "name"), size_at(client, "quota_bytes").text,
                                 size_at(client, "limit_bytes").text,
                                 json_text_at(client, "write_policy"),
                                 json_text_at(client, "eviction")));
    print_wrapped(2, must_format("- %s.", reason[0] ? reason : "it is not served"));
    json_array_foreach (json_object_get(client, "decisions"), index, decision)
        print_decision(decision);
    if (forecast)
        print_wrapped(
            2, must_format("- its disk should be busy for %.0f%% of the time that it would be with "
                           "no cache; with half the space for %.0f%%, and with twice for %.0f%%.",
                           100 * json_real_at(forecast, "disk_time_share"),
                           100 * json_real_at(forecast, "with_half_the_space"),
                           100 * json_real_at(forecast, "with_twice_the_space")));
}

static void print_reasons(const json_t *status)
{
    const json_t *cache = json_object_get(status, "cache");
    size_t index;
    json_t *client;
    printf("Epoch %" PRIu64 ", planned by %s.\n", json_count_at(status, "epoch"),
           json_text_at(status, "partitioner"));
    if (json_count_at(cache, "write_budget_bytes"))
        printf("The SSD may be written %s a day; %s of that is saved up.\n",
               size_at(cache, "write_budget_bytes").text,
               size_at(cache, "saved_budget_bytes").text);
    json_array_foreach (json_object_get(status, "clients"), index, client)
        print_client(client);
}

int run_explain(const struct arguments *arguments)
{
    return show_status(arguments, print_reasons);
}
