/*
 * The command line as main.c has parsed it. A verb gets only the options that it accepts, and a
 * number of words that it can take.
 */
#pragma once

#include <stddef.h>
#include <string.h>

enum option_id {
    OPTION_CONFIG,
    OPTION_RUN_DIR,
    OPTION_JSON,
    OPTION_HELP,
    OPTION_VERSION,
    OPTION_KEEP_DIRTY,
    OPTION_YES,
    OPTION_CACHE,
    OPTION_DISCARD,
    OPTION_FORCE,
    OPTION_MOVED,
    OPTION_SALVAGE,
    OPTION_FORMAT,
    OPTION_SKIP_BAD_ROWS,
    OPTION_UNITS,
    OPTION_TIME_UNIT,
    OPTION_SAMPLED,
    OPTION_CACHE_SIZE,
    OPTION_RAM,
    OPTION_SSD_SPEEDS,
    OPTION_DISK,
    OPTION_SPACING,
    OPTION_PARTITIONER,
    OPTION_WRITE_POLICY,
    OPTION_EVICTION,
    OPTION_PLAIN,
    OPTION_WRITE_BUDGET,
    OPTION_EPOCH,
    OPTION_OVERWRITE,
    OPTION_TIMED,
    OPTION_DEPTH,
    OPTION_VERIFY,
    OPTION_WRAP,
    OPTION_VOLUME,
    OPTION_OUTPUT,
    OPTION_DURATION,
    OPTION_COUNT,
    OPTION_FLUSHES,
    OPTION_INTERVAL,
    OPTION_REPORT,
    OPTION_WARM,
    OPTION_WAIT,
    OPTION_RECONNECT,
    OPTION_MKFS,
    OPTION_SOCKET,
    OPTION_SIZE,
    OPTION_CONNECT,
    OPTION_DRY_RUN,
    OPTIONS,
};

/* A key of a client, as the config spells it, and its value. */
struct setting {
    const char *key, *value;
};

struct arguments {
    const char *verb;
    char *options[OPTIONS]; /* NULL if absent, empty for a switch; repeats are joined by commas */
    char **words;
    size_t word_count;
    size_t trailing_count;    /* so many of the words came after "--" */
    struct setting *settings; /* the options that stand for keys of a client, in their order */
    size_t setting_count;
    const char *setting_option; /* the last option that is nothing but such a key, or NULL */
};

static inline const char *first_word(const struct arguments *arguments)
{
    return arguments->word_count ? arguments->words[0] : NULL;
}

/* The last value of that key, or NULL. */
static inline const char *setting_value(const struct setting *settings, size_t count,
                                        const char *key)
{
    while (count-- > 0)
        if (strcmp(settings[count].key, key) == 0)
            return settings[count].value;
    return NULL;
}
