#include "view/advice.h"

#include <math.h>

#include "view/disk_work.h"
#include "view/text.h"

/* A difference counts from this share of the disk's work, and this share of that with no cache. */
#define CLEAR_SHARE 0.1
#define CLEAR_SHARE_OF_UNCACHED 0.02

struct advisor {
    json_t *sizing;
    const json_t *clients;
    const struct work_shares *work;
    uint64_t cache_bytes;
};

struct winner {
    const json_t *client; /* NULL if nobody clearly gains */
    double saving;
};

/* Of those that clearly gain from the larger size, the one that gains most. */
static struct winner find_winner(const struct advisor *advisor, enum cache_scale smaller,
                                 enum cache_scale larger)
{
    struct winner best = {0};
    double most = 0;
    size_t index;
    json_t *client;
    json_array_foreach (advisor->clients, index, client) {
        double before = advisor->work[index].at[smaller];
        double saved = before - advisor->work[index].at[larger];
        if (saved < fmax(CLEAR_SHARE * before, CLEAR_SHARE_OF_UNCACHED) ||
            saved * traffic_of(client) <= most)
            continue;
        most = saved * traffic_of(client);
        best = (struct winner){client, saved / before};
    }
    return best;
}

/* It owns `advice`. */
static void conclude(const struct advisor *advisor, const char *verdict, char *advice)
{
    json_put_text(advisor->sizing, "verdict", verdict);
    json_put_text(advisor->sizing, "advice", advice);
    free(advice);
}

/* Its own max holds the client back, and the cache has unused room for a higher one. */
static bool needs_only_a_higher_max(const struct advisor *advisor, const json_t *client,
                                    enum cache_scale scale)
{
    uint64_t max = json_count_at(client, "max_bytes"), needed = scaled_bytes(max, scale);
    for (size_t i = 0; i < json_array_size(advisor->clients); i++)
        if (json_array_get(advisor->clients, i) != client)
            needed += json_count_at(json_array_get(advisor->clients, i), "used_bytes");
    return max && json_count_at(client, "limit_bytes") >= max - max / 8 &&
           needed <= advisor->cache_bytes;
}

static void advise_growth(const struct advisor *advisor, struct winner winner,
                          enum cache_scale scale)
{
    const char *name = json_text_at(winner.client, "name");
    uint64_t max = json_count_at(winner.client, "max_bytes");
    char caveat[128] = "";
    if (needs_only_a_higher_max(advisor, winner.client, scale)) {
        conclude(
            advisor, "higher_max",
            must_format("The cache has room to spare, but %s is held back by its max of %s. With a "
                        "max of %s, its disk would have about %.0f%% less work than now.",
                        name, size_text(max).text, size_text(scaled_bytes(max, scale)).text,
                        100 * winner.saving));
        return;
    }
    if (max && max < advisor->cache_bytes)
        snprintf(caveat, sizeof(caveat), " Its max of %s would have to rise in proportion.",
                 size_text(max).text);
    conclude(advisor, scale == SCALE_TWICE ? "larger" : "much_larger",
             must_format("%s With one of %s, the disk of %s would have about %.0f%% less work than "
                         "now.%s",
                         scale == SCALE_TWICE
                             ? "A larger cache would help."
                             : "A larger cache would help, but twice the size is not enough.",
                         size_text(scaled_bytes(advisor->cache_bytes, scale)).text, name,
                         100 * winner.saving, caveat));
}

static void advise(const struct advisor *advisor)
{
    double traffic = 0;
    for (enum cache_scale scale = SCALE_TWICE; scale < SCALES; scale++) {
        struct winner winner = find_winner(advisor, SCALE_NOW, scale);
        if (winner.client) {
            advise_growth(advisor, winner, scale);
            return;
        }
    }
    for (size_t i = 0; i < json_array_size(advisor->clients); i++)
        traffic += traffic_of(json_array_get(advisor->clients, i));
    struct winner loser = find_winner(advisor, SCALE_HALF, SCALE_NOW);
    if (traffic <= (double)advisor->cache_bytes)
        conclude(
            advisor, "too_early",
            must_strdup("It is too early to judge the cache's size, as the clients have lately "
                        "read and written less than it holds."));
    else if (loser.client)
        conclude(
            advisor, "fits",
            must_format("The cache's size fits the work so far. A larger one would add little, "
                        "and half of it would give the disk of %s clearly more work.",
                        json_text_at(loser.client, "name")));
    else
        conclude(advisor, "ample",
                 must_strdup("A larger cache would not help the work so far, and one of half the "
                             "size would do about as well."));
}

void add_advice(json_t *sizing, const json_t *whole, uint64_t cache_bytes)
{
    struct work_shares *work = estimate_disk_work(whole, cache_bytes);
    struct advisor advisor = {sizing, json_object_get(whole, "clients"), work, cache_bytes};
    size_t index;
    json_t *client;
    json_array_foreach (advisor.clients, index, client)
        if (traffic_of(client) > 0)
            json_object_set_new(client, "disk_work",
                                json_pack("{s:f, s:f, s:f}", "half", work[index].at[SCALE_HALF],
                                          "now", work[index].at[SCALE_NOW], "twice",
                                          work[index].at[SCALE_TWICE]));
    advise(&advisor);
    free(work);
}
