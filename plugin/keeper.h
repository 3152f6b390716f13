/*
 * The thread that ties an nbdkit to the daemon that started it, and then to that one's successors.
 *
 *   attached --the door ends--------------------> alone: it accepts no connection ever again
 *   alone    --a daemon connects to the hatch---> linking
 *   linking  --every connection has a new ring--> settling
 *   settling --the held changes are answered----> attached
 *
 * It ends the process if the daemon says so, if it is alone or linking when the timeout is over, or
 * once it has lost a daemon and has no connection left. It never lets nbdkit quit in good order,
 * since that fails requests for good, while a closed socket makes qemu send them again.
 */
#pragma once

#include "connection.h"

/* Call it on nbdkit's main thread. It confines the process too. 0, or -1 after a message. */
int keeper_start(const struct settings *settings);
/* A guest has connected, and has yet to name its export. */
void keeper_note_arrival(void);
