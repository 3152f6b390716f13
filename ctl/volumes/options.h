/* The options of `volume create`: the size, and those keys of a client that name nothing outside.
 */
#pragma once

#include "access/added.h"

#define VOLUME_SETTINGS_MAX 8

struct volume_options {
    uint64_t size_bytes;
    struct setting settings[VOLUME_SETTINGS_MAX]; /* the texts belong to the JSON */
    size_t setting_count;
};

/* `given` is an object of strings, or NULL. The daemon judges the values of the settings. */
int volume_options_read(struct volume_options *options, json_t *given, struct error *error);
