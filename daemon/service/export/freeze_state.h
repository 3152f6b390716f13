/*
 * How far a freeze has come, as its exports see it. The steps follow in this order, but any of them
 * may jump to the last. calls/freeze.c takes them.
 */
#pragma once

#include "common/util.h"

enum freeze_step {
    FREEZE_OPENING,  /* released disks are opened, and all are claimed */
    FREEZE_DRAINING, /* new writes go through, so that the drain ends */
    FREEZE_STILLING, /* the instant has passed, and writes from before it reach the disks */
    FREEZE_SHARING,  /* the claims come off, and readers are let in */
    FREEZE_HOLDING,  /* the caller's command runs */
    FREEZE_THAWING,
};

struct freeze_state {
    enum freeze_step step;
    uint64_t mark; /* of its call */
    bool has_held; /* it has reached FREEZE_HOLDING */
};
