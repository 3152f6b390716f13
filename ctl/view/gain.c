#include "view/gain.h"

#include <math.h>

#define REQUESTS_TO_TELL 200

static double sum_of(const json_t *clients, const char *key)
{
    double sum = 0;
    for (size_t i = 0; i < json_array_size(clients); i++)
        sum += json_real_at(json_array_get(clients, i), key);
    return sum;
}

/* Shares are rounded down, so that 100% means all. */
static char *summarise(const json_t *clients, double spared)
{
    double reads = sum_of(clients, "read_blocks");
    char *disks = spared >= 0.01
                      ? must_format("spared the disks %.0f%% of all requests", floor(100 * spared))
                      : must_strdup("has not yet spared the disks any requests");
    const char *owed = spared >= 0.01 && sum_of(clients, "dirty_bytes") > 0
                           ? " That does not count the dirty data, which is still to be written."
                           : "";
    char *text = reads > 0 ? must_format("The cache served %.0f%% of reads and %s.%s",
                                         floor(100 * sum_of(clients, "read_hit_blocks") / reads),
                                         disks, owed)
                           : must_format("The cache %s.%s", disks, owed);
    free(disks);
    return text;
}

json_t *gain_of(const json_t *clients)
{
    double asked = sum_of(clients, "read_requests") + sum_of(clients, "write_requests");
    if (asked < REQUESTS_TO_TELL)
        return json_pack("{s:s}", "summary",
                         "It is too early to tell, as there have been too few requests.");
    double spared =
        1 - (sum_of(clients, "backing_reads") + sum_of(clients, "backing_writes")) / asked;
    char *summary = summarise(clients, spared);
    json_t *gain = json_pack("{s:s, s:f}", "summary", summary, "spared_share", spared);
    free(summary);
    return gain;
}
