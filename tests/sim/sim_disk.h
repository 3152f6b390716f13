/* A seeded disk in memory. It completes requests out of order, and can fail, hang or lose power. */
#pragma once

#include "device/device.h"
#include "device/sim_loop.h"

enum crash {
    CRASH_PROCESS, /* writes in flight are kept, dropped or torn */
    CRASH_POWER,   /* and so is every write since the last flush */
};

struct sim_faults {
    int read_error, write_error, flush_error; /* negative errnos */
    unsigned one_in;                          /* 0 or 1: every time */
    bool flush_error_drops;                   /* as a failed fsync may */
    bool no_trim;
};

struct sim_disk {
    struct device device;
    uint8_t *current, *durable;
    struct list unsynced, in_flight;
    uint64_t random, completed_writes;
    uint64_t latency_ns;
    /* Optional: requests queue for these, and take `latency_ns` and `kib_ns` for each KiB. */
    struct sim_channels *channels;
    uint64_t kib_ns;
    uint64_t index_read_ns; /* so much longer for each read of a saved index */
    bool owes_reset;        /* it has restarted, and no request has been told */
    bool hung, allows_overlap;
    struct sim_faults faults;
    uint64_t reads, writes, flushes, written_bytes;
    uint64_t changed_ns; /* when the last change was submitted */

    /* Optional: called as each write or flush is submitted, where a crash could come. */
    void (*on_change)(void *context);
    void *context;
};

struct sim_disk *sim_disk_new(struct loop *loop, const char *name, uint64_t size_bytes,
                              uint64_t seed);
/* What a new process would find after that crash. The original is not disturbed. */
struct sim_disk *sim_disk_after(const struct sim_disk *disk, enum crash crash, struct loop *loop,
                                uint64_t seed);
void sim_disk_free(struct sim_disk *disk);
void sim_disk_set_hung(struct sim_disk *disk, bool hung);
/* Whether a read-ahead of any of these bytes is in flight. */
bool sim_disk_reads_ahead(const struct sim_disk *disk, uint64_t offset, uint64_t length);
void sim_disk_grow(struct sim_disk *disk, uint64_t size_bytes);
/* Makes all completed writes durable, and the disk shorter. */
void sim_disk_cut(struct sim_disk *disk, uint64_t size_bytes);
bool sim_disk_is_trimming(const struct sim_disk *disk);
/* As a server: drops what is not flushed, and fails those in flight or the next with -ECONNRESET.
 */
void sim_disk_restart(struct sim_disk *disk);
/* Makes every completed write durable, as a disk may at any time. */
void sim_disk_sync(struct sim_disk *disk);
/* Flips these bits of one byte on the medium, and leaves unflushed writes unflushed. */
void sim_disk_rot(struct sim_disk *disk, uint64_t offset, uint8_t bits);
/* Changes the medium behind everyone's back. */
void sim_disk_poke(struct sim_disk *disk, uint64_t offset, const void *data, size_t length);
