/*
 * The running daemon. Signals, calls and completions only change goals and wake one task, which
 * moves each guest towards its goal and answers whoever was waiting for that.
 */
#pragma once

#include "common/progress.h"
#include "common/ring/ring.h"
#include "control/http.h"
#include "control/server.h"
#include "disk/binding.h"
#include "frontend/frontend.h"
#include "policy/planner.h"
#include "service/history.h"
#include "service/hold.h"

#define RETRY_NS (2 * NS_PER_S)
/* A disk that was refused stays so until someone acts, and that is mostly a reload. */
#define REFUSED_RETRY_NS (30 * NS_PER_S)

enum guest_goal {
    GOAL_SERVE,
    GOAL_REMOVE,
    GOAL_STOP,
    GOAL_STOP_DIRTY,
};

/* Of its disk. A guest that is online while this is GUEST_CLOSED is released. */
enum guest_stage {
    GUEST_CLOSED,
    GUEST_OPENING,
    GUEST_ATTACHED,
    GUEST_CLOSING,
    GUEST_FORGETTING,
    GUEST_GONE,
};

struct freeze;

/* A client as the config has it, whether or not its disk could be opened. */
struct guest {
    struct list link;
    struct service *service;
    struct client_config config;
    enum guest_goal goal;
    enum guest_stage stage;
    struct binding binding;
    bool is_busy; /* the binding is open, and in the middle of an operation */
    struct hold hold;
    struct freeze *freeze; /* that it belongs to, or NULL */
    bool is_recovering;    /* the disk is left to recover.c */
    struct frontend frontend;

    struct client *client; /* from the first open on, also while the disk is released */
    uint64_t serial;
    bool is_planned, misses_target, is_forgotten;
    char reason[REASON_BYTES];
    struct forecast forecast;
    struct history history;

    bool is_draining, drain_is_last, has_last_drain;
    uint64_t drains_wanted, drains_begun, drains_ended;
    int drain_result;

    int failure; /* of the last try at its goal, with `error` */
    struct error error;
    uint64_t retry_ns;
};

struct sample_batch;

/* The epoch thread, which alone touches the planner. */
struct epochs {
    struct workers *thread;
    struct planner *planner;
    struct task timer;
    uint64_t count, dropped_samples;
    struct sample_batch *filling;
    struct list free_batches;
    unsigned batches_out, jobs_out;

    struct job job;
    struct plan_input plan_input;
    bool is_planning, wants_plan, epoch_is_due;
};

struct reload {
    struct workers *thread;
    struct job job;
    struct config *loaded;
    struct error load_error;
    bool was_refused;
    struct error error; /* empty if all was applied */
    uint64_t wanted, begun, ended;
};

struct device_changes {
    bool are_due, is_busy;
    struct error error; /* empty unless one failed */
    struct device *device, *newcomer;

    struct workers *thread;
    struct job job;
    struct engine_status cache;
    struct device_config wanted;
    struct prepared_device prepared;
    int result;
};

/* Each of these moves in one direction for as long as a stop gets anywhere. */
struct stop_mark {
    uint64_t dirty_bytes, written_bytes;
    unsigned open_disks;
};

/* A stop that drains. */
struct last_drain {
    struct progress progress;
    uint64_t most_dirty_bytes, next_check_ns;
    struct stop_mark mark;
    uint64_t marked_ns;
    struct error stall; /* empty unless it was given up */
    struct task last_resort;
};

struct start_options {
    bool force_format;
    uint64_t wait_ns; /* for cache devices and disks that are missing */
};

struct service {
    struct real_loop real;
    struct config *boot_config; /* what needs a restart is taken from this one */
    struct config *config;
    struct cache cache;
    struct frontend_driver *frontend_driver;
    struct control_server control;
    struct http_server http;
    int run_dir_lock;
    ev_signal signals[3];

    struct list guests, freezes, recoveries;
    uint64_t next_serial, started_ns;
    uint64_t wait_until_ns; /* for what is missing at the start */
    struct epochs epochs;
    struct reload reload;
    struct device_changes devices;
    unsigned orphans_made; /* since the last reload */
    struct task task, timer;

    bool is_running; /* the cache is open, and not being closed */
    bool is_ready, has_started, has_given_up, is_stopping, has_tracers;
    uint64_t stop_deadline_ns; /* 0 unless dirty data is to be kept */
    uint64_t next_progress_ns;
    struct last_drain last_drain;
};

static inline struct guest *guest_of(struct list *node)
{
    return CONTAINER_OF(node, struct guest, link);
}

/* run.c: takes the config over, and gives the exit status. */
int service_run(struct config *config, const struct start_options *options);
/* For a start that will fail in the same way until someone acts. */
int lasting_failure_status(const struct start_options *options);

/* start.c */
/* Turns the loop until the cache devices are there, the wait is over, or a stop is asked for. */
void start_await_devices(struct service *service, bool force_format);
/* Gives the time at which it wants to be called again, or 0. */
uint64_t start_advance(struct service *service, uint64_t now_ns);

/* stop.c */
void stop_init(struct service *service);
void service_stop(struct service *service, bool keep_dirty);
void stop_advance(struct service *service, uint64_t now_ns);

/* service.c */
void service_init(struct service *service);
void service_wake(struct service *service);
struct guest *service_find_guest(const struct service *service, const char *name);
/* No guest is on its way anywhere, though some may have failed. */
bool service_is_settled(const struct service *service);

/* guest.c */
struct guest *guest_add(struct service *service, const struct client_config *config);
/* For a client that only the cache remembers. It is removed, unless it has dirty data. */
void guest_add_unlisted(struct service *service, const char *name);
void guest_advance(struct guest *guest);
bool guest_is_online(const struct guest *guest);
/* It is not online yet, but its disk is being opened, or is missing and still waited for. */
bool guest_is_expected(const struct guest *guest);
bool guest_is_settled(const struct guest *guest);
/* It is to be stopped, removed, or given the other disk that the config names. */
bool guest_is_leaving(const struct guest *guest);
/* Why nothing is written to the disk that it holds, or NULL. */
const char *guest_fault(const struct guest *guest);
/* One is under way, or asked for. */
bool guest_has_drain(const struct guest *guest);
void guest_begin_drain(struct guest *guest);
void guest_close(struct guest *guest);
uint64_t guest_dirty_bytes(const struct guest *guest);
/* False, with the error untouched, unless its disk has lost writes. The disk may be closed. */
bool guest_describe_loss(const struct guest *guest, struct error *error);
/* Also makes it try again at once. */
void guest_set_goal(struct guest *guest, enum guest_goal goal);
/* Why its last drain failed. */
void guest_describe_drain(const struct guest *guest, struct error *error);

/* epochs.c */
void epochs_start(struct service *service);
void epochs_observe(struct service *service, const struct sample *sample);
void epochs_replan(struct service *service);
/* After the length of an epoch has changed. */
void epochs_restart_timer(struct service *service);
/* It runs after all samples so far. Its `done` lowers `jobs_out`. */
void epochs_submit(struct epochs *epochs, struct job *job);
bool epochs_are_idle(const struct epochs *epochs);
void epochs_stop(struct epochs *epochs);

/* reload.c */
void reload_advance(struct service *service);

/* devices.c */
void devices_advance(struct service *service);

/* calls.c */
void calls_advance(struct service *service);
/* NULL if its caller has hung up. */
struct call *calls_find(const struct service *service, enum control_verb verb, uint64_t mark);
void calls_trace(struct service *service, const struct sample *sample);

/* release.c */
void release_advance_call(struct service *service, struct call *call);

/* freeze.c */
void freeze_advance_call(struct service *service, struct call *call);
void freezes_advance(struct service *service);
/* Its disk is open and claimed, and stays so until the freeze is over. */
bool freeze_has_pinned(const struct guest *guest);
bool freeze_forbids_drain(const struct guest *guest);
bool freeze_holds_still(const struct guest *guest);
/* Its freeze is about to end, so a call had better wait than fail. The guest may be NULL. */
bool freeze_is_thawing(const struct guest *guest);
bool freeze_awaits_drain(const struct guest *guest, const struct call *call);

/* recover.c */
void recover_advance_call(struct service *service, struct call *call);
void recoveries_advance(struct service *service);
/* Whether one of them has this client's disk to itself. */
bool recoveries_include(const struct service *service, const char *name);

/* hotset.c */
void hotset_advance_listing(struct service *service, struct call *call);
void hotset_advance_warming(struct service *service, struct call *call);

/* outlook.c */
void sizing_curve_advance_call(struct service *service, struct call *call);

/* status.c */
json_t *status_of(struct service *service);
/* Opens, moves or closes the HTTP server for metrics, as the config says. */
int status_publish(struct service *service, struct error *error);

/* notify.c: for systemd, if it listens. */
void notify_manager(const char *state);
