/* What `attach` and `detach` share: a domain, the daemon, and the account that the user gets. */
#pragma once

#include "cli/arguments.h"
#include "common/json.h"
#include "control/protocol.h"
#include "libvirt/domain.h"

struct move {
    const struct arguments *arguments;
    const char *target; /* NULL for every disk */
    bool is_dry;
    struct domain domain;
    json_t *status; /* the daemon's, as it was at the start */
    char *folder;   /* of the added clients */
    int signals;    /* has input once we are told to quit; that takes effect between steps */
    json_t *disks, *obstacles, *notes;
    struct error error;
};

/* Runs `act` while no other move runs, prints the outcome, and gives the exit status. */
int run_move(const struct arguments *arguments, int (*act)(struct move *move));

void move_add_obstacle(struct move *move, const char *format, ...) PRINTF_LIKE(2);
void move_add_note(struct move *move, const char *format, ...) PRINTF_LIKE(2);
/* Gives the new entry of `disks`. The outcome is one word; move.c has the sentence for each. */
json_t *move_add_disk(struct move *move, const char *target, const char *client,
                      const char *outcome);
/* The key is "before" or "after". */
void move_show_xml(json_t *entry, const char *key, xmlNode *disk);

/* NULL if the daemon had no client of that name. */
const json_t *move_find_client(const struct move *move, const char *name);
int move_check_interrupt(struct move *move);
/* Drains or releases a client, with progress. */
int move_write_back(struct move *move, enum control_verb verb, const char *client);
