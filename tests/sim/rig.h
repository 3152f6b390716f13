/* The real engine on simulated disks, with calls that turn the loop until they are done. */
#pragma once

#include "common/outcome.h"
#include "device/sim_loop.h"
#include "engine/engine.h"
#include "sim_disk.h"

#define RIG_CACHES 3
#define RIG_CLIENTS 6
#define RIG_DISKS (RIG_CACHES + 1 + RIG_CLIENTS)
#define RIG_JOURNAL_BYTES JOURNAL_BYTES_MIN

struct rig_shape {
    uint64_t seed;
    unsigned caches, clients;
    uint32_t block_bytes;
    uint64_t slots; /* on each cache device */
    uint64_t disk_bytes;
    uint64_t journal_bytes;
    unsigned ring_spread_pages; /* each start gives new devices a ring up to this much larger */
    bool has_rescue;
};

/* Optional: puts a device of its own between the engine and a disk while that is attached. */
struct rig_wrapper {
    struct device *(*wrap)(void *context, unsigned client);
    void (*unwrap)(void *context, unsigned client);
    void *context;
};

struct rig {
    struct rig_shape shape;
    struct sim_loop sim;
    uint64_t random;
    union {
        struct {
            struct sim_disk *caches[RIG_CACHES], *rescue, *disks[RIG_CLIENTS];
        };
        struct sim_disk *all[RIG_DISKS];
    };
    bool unlisted[RIG_CACHES];         /* left out at the next open */
    bool is_disk_changed[RIG_CLIENTS]; /* by someone else, so the next start attaches it cold */
    struct rig_wrapper wrapper;
    struct engine_params params;
    struct error error;
    uint64_t audit_credit; /* in slots */
    struct engine *engine;
    struct client *clients[RIG_CLIENTS];
};

/* Zeroes in the shape get small defaults. The engine is not open yet. */
struct rig *rig_new(struct rig_shape shape);
/* The disks as that crash would leave them, in a rig of their own. */
struct rig *rig_after(const struct rig *rig, enum crash crash, uint64_t seed);
void rig_free(struct rig *rig);

int rig_open(struct rig *rig);
/* The device to attach for that client. */
struct device *rig_backing(struct rig *rig, unsigned client);
void rig_attach(struct rig *rig, unsigned client, bool keep_clean);
int rig_detach(struct rig *rig, unsigned client);
/* Opens, and attaches every client. */
int rig_start(struct rig *rig);
/* Closes the engine and frees it. */
int rig_close(struct rig *rig);
/* Detaches every client, and closes. */
int rig_stop(struct rig *rig);

int rig_wait(struct rig *rig, const struct outcome *outcome);
void rig_pass_time(struct rig *rig, uint64_t duration_ns);
int rig_call(struct rig *rig, unsigned client,
             void (*call)(struct client *client, client_callback *done, void *context));

struct rig_request {
    struct request request;
    struct outcome outcome;
};

void rig_submit(struct rig *rig, unsigned client, struct rig_request *pending,
                struct request request);
int rig_run(struct rig *rig, unsigned client, struct request request);
struct client_plan rig_plan(enum write_policy policy);
struct client_status rig_status(const struct rig *rig, unsigned client);
