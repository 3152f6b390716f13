#include "common/plan/plan.h"

const char *const write_policy_names[WRITE_POLICY_COUNT] = {"auto", "wb", "wt", "ro", "off"};
const char *const eviction_names[EVICTION_COUNT] = {"auto", "lru", "fifo", "arc", "car", "s3fifo"};
const char *const admission_names[ADMISSION_COUNT] = {"at-once", "random-at-once", "second-use",
                                                      "never"};
