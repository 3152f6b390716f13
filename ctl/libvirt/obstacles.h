/* Finds what would not survive a change of a domain's disks, and adds each to the move's list. */
#pragma once

#include "libvirt/move.h"

/* What keeps a copy of the old definition, and what has none to change. Fails if it cannot tell. */
int find_domain_obstacles(struct move *move);
/* A job that is at work on the running domain's disk. */
void find_block_job(struct move *move, const char *target);
/* Of a disk that is to be attached. The path is NULL if it has none. */
void find_disk_obstacles(struct move *move, const xmlNode *disk, const char *path);
/* Others that use an image which an entry of the move's disks has as its "backing". */
int find_other_users(struct move *move);
