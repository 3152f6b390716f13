#include "common/plan/plan.h"

const char *const write_policy_names[WRITE_POLICY_COUNT] = {"auto", "wb", "wt", "ro", "off"};
const char *const eviction_names[EVICTION_COUNT] = {"auto", "lru", "fifo", "arc", "car", "s3fifo"};
const char *const admission_names[ADMISSION_COUNT] = {"at-once", "random-at-once", "second-use",
                                                      "never"};

bool plan_has_bin(const struct client_plan *plan, uint64_t bin)
{
    size_t low = 0, high = plan->bin_count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (plan->bins[middle] < bin)
            low = middle + 1;
        else
            high = middle;
    }
    return low < plan->bin_count && plan->bins[low] == bin;
}
