/* Writes one client's dirty data back, or drops it, for a daemon and for a stopped cache alike. */
#pragma once

#include "disk/binding.h"

struct recovery {
    /* The caller sets `cache`, and `force` or `is_moved` if they are wanted. */
    struct binding binding;
    bool discards;

    bool is_over, had_client;
    uint64_t dirty_bytes_before, dirty_bytes_after;
    int result;
    struct error error;

    void (*done)(struct recovery *recovery);
};

/* Whether its disk lacks dirty data, or was in use at a crash and may still be claimed. */
bool recovery_is_needed(const struct client *client);

/*
 * Chooses the disk. A client that the config lists has the config's disk and no other: the path
 * that the cache remembers may be that of the original, of which this cache is a copy. `listed` is
 * NULL for any other client.
 */
void recovery_choose_disk(struct recovery *recovery, const struct config *config, const char *name,
                          const struct client_config *listed);

/* The client must be detached. `done` is optional. */
void recovery_begin(struct recovery *recovery, void (*done)(struct recovery *recovery));
uint64_t recovery_dirty_bytes(const struct recovery *recovery);

/* Says why a drain ended with this result, and the way out. Gives the result. */
int describe_failed_drain(const struct binding *binding, int result, struct error *error);
