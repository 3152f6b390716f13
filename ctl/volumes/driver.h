/* The calls of Docker's volume plugin protocol, which Podman speaks too. It knows no HTTP. */
#pragma once

#include "volumes/call.h"

/* Fills in the call's answer and gives 0, or sets its error. */
typedef int driver_method(struct volume_call *call);

/* For a path such as "/VolumeDriver.Create". NULL if there is no such call. */
driver_method *driver_find(const char *path);
/* Finishes the removals, and undoes the creations, that a crash cut short. */
void driver_tidy_all(const struct volume_plugin *plugin);
/* Sends what containers have written so far to the cache. */
void driver_sync_all(const struct volume_plugin *plugin);
