/* Finds out who is behind an NBD connection, so that the daemon can tell two guests apart. */
#pragma once

#include "common/ring/ring.h"

/* Ask before the process is confined. 0 if it is not known. */
uint64_t own_pid_namespace(void);
/* Of the connection that this thread serves. */
struct origin origin_of_peer(uint64_t pid_namespace);
