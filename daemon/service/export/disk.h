/*
 * The backing disk of one export: its stage, the operation at work on it, and its drains.
 *
 *   CLOSED     --export_disk_open----> OPENING
 *   OPENING    --opened--------------> ATTACHED, or CLOSED if the disk is refused
 *   ATTACHED   --export_disk_close---> CLOSING
 *   CLOSING    --closed--------------> CLOSED
 *   CLOSED     --export_disk_forget--> FORGETTING
 *   FORGETTING --forgotten-----------> CLOSED
 *   CLOSED     --export_disk_retire--> GONE
 *
 * Only set_stage changes the stage. An attached disk runs one operation at a time, and is busy
 * meanwhile. A drain may run beside that operation. An export that is online while its disk is
 * closed is called released.
 */
#pragma once

#include "disk/binding.h"

enum export_stage {
    STAGE_CLOSED,
    STAGE_OPENING,
    STAGE_ATTACHED,
    STAGE_CLOSING,
    STAGE_FORGETTING,
    STAGE_GONE,
};

/* A drain is asked for with a serial number, and has run once `ended` has reached that number. */
struct drains {
    bool is_running;
    uint64_t wanted, begun, ended;
    int result; /* of the last one */
};

struct export_disk;

/* How the disk tells its owner what happened. The stage has changed by then. */
struct export_disk_events {
    void (*opened)(struct export_disk *disk, int result);
    void (*closed)(struct export_disk *disk, int result);
    void (*drain_begins)(struct export_disk *disk);
    void (*drained)(struct export_disk *disk, int result);
    /* The client was forgotten, the disk has grown, or export_disk_fault has another answer. */
    void (*changed)(struct export_disk *disk);
};

struct export_disk {
    const struct export_disk_events *events;
    enum export_stage stage;
    struct binding binding;
    struct drains drains;
    bool is_forgotten;

    bool is_busy;
    client_callback *done; /* of the operation that makes it busy */
    void *context;
};

/* An operation of binding.h on a disk that is open, and stays so. */
typedef void binding_operation(struct binding *binding, client_callback *done, void *context);

void export_disk_init(struct export_disk *disk, struct cache *cache,
                      const struct export_disk_events *events);
/* A closed disk takes the whole config. An attached one takes what can change while it is open. */
void export_disk_configure(struct export_disk *disk, const struct client_config *config);
/* Sets the fields of these names in the binding. */
void export_disk_set_custody(struct export_disk *disk, bool keeps_claim, bool is_vouched_for);
void export_disk_open(struct export_disk *disk);
/* Drains that were asked for and have not begun are dropped. */
void export_disk_close(struct export_disk *disk);
void export_disk_forget(struct export_disk *disk, struct client *client);
void export_disk_retire(struct export_disk *disk);
void export_disk_run(struct export_disk *disk, binding_operation *operation, client_callback *done,
                     void *context);
/* Why nothing is written to an attached disk, or NULL. */
const char *export_disk_fault(const struct export_disk *disk);

void export_disk_ask_for_drain(struct export_disk *disk, uint64_t serial);
void export_disk_drain(struct export_disk *disk);
/* A drain is running, or has been asked for. */
bool export_disk_has_drain(const struct export_disk *disk);
/* Says why the last drain failed. */
void export_disk_describe_drain(const struct export_disk *disk, struct error *error);
