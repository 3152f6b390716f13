/* Reads the settings of a libconfig group into a struct, by a table of keys. */
#pragma once

#include <libconfig.h>

#include "config/config.h"
#include "config/source.h"

struct reading {
    struct config *config;
    const struct source *source; /* NULL for a setting from the command line */
    const char *directory;       /* of the config file */
    struct error *error;
};

struct key;
typedef int value_reader(const struct reading *reading, const config_setting_t *setting,
                         const struct key *key, void *field);

struct key {
    const char *name;
    value_reader *read;
    size_t offset;
    double least, most;
};

/* In the table's order, which ends with a key that has no name. Any other key is an error. */
int read_group(const struct reading *reading, const config_setting_t *group, const struct key *keys,
               void *target);
int reject(const struct reading *reading, const config_setting_t *setting, const char *format, ...)
    PRINTF_LIKE(3);
char *place_of(const struct reading *reading, const config_setting_t *setting);
/* NULL, with the error set, if it is no text. */
const char *text_of(const struct reading *reading, const config_setting_t *setting);

value_reader read_path, read_bool, read_double, read_unsigned, read_percent, read_size,
    read_duration, read_amount, read_write_policy, read_eviction, read_partitioner, read_owner,
    read_group_id, read_mode;
