/*
 * The door of an nbdkit that the daemon started, as the threads of its connections see it. The
 * keeper reads from the door, and puts a new one in its place after a restart. Each has a number.
 */
#pragma once

#include "common/util.h"

/* Waits for a daemon, and gives a socket to it or a negative errno, with the door's number. */
int door_knock(unsigned *number);
/* Waits for a moment, since a dying daemon closes its sockets one after the other. */
bool door_was_lost(unsigned number);

/* For the keeper. It gives the door's number. With -1 there is no door, and the old one may close.
 */
unsigned door_set(int fd);
void door_pass_answer(int socket);
