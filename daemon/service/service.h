/*
 * The running daemon, as the sum of its parts. Signals, calls and completions only change a part's
 * state and wake one task. That task lets each part take its next step, and answers whoever waited.
 *
 * Calls go down this list, never up:
 *
 *   run.c, service.c                set the parts up, and run the task
 *   calls/calls.c, calls/amend.c, start.c, restart/,
 *   reload.c, stop.c, status.c      read the whole service, and write only their own part
 *   the rest of calls/, devices.c   know only their own part and those below
 *   export/                         exports.c, lifecycle.c, hold.c, export.c, then disk.c and
 * plan.c epochs.c, runtime.c
 */
#pragma once

#include "control/http.h"
#include "service/calls/amend.h"
#include "service/calls/calls.h"
#include "service/calls/freeze.h"
#include "service/calls/recover.h"
#include "service/devices.h"
#include "service/reload.h"
#include "service/restart/restart.h"
#include "service/start.h"
#include "service/stop.h"

struct service {
    struct runtime runtime;
    struct epochs epochs;
    struct exports exports;
    struct device_changes devices;
    struct freezes freezes;
    struct recoveries recoveries;
    struct reload reload;
    struct amendment amendment;
    struct restart restart;
    struct start start;
    struct stop stop;
    struct calls calls;

    struct control_server control;
    struct http_server http;
    int run_dir_lock;
    ev_signal signals[3];
    struct task timer;
};

/* For a zeroed service. It takes the config over. */
void service_init(struct service *service, struct config *config, uint64_t wait_ns);

/* No export, plan or cache device is changing, though some may have failed. */
static inline bool service_is_settled(const struct service *service)
{
    return exports_are_settled(&service->exports) && !service->epochs.is_planning &&
           !service->devices.are_due;
}
