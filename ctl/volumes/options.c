#include "volumes/options.h"

#include <ctype.h>
#include <errno.h>

#include "common/choices.h"
#include "common/units.h"

#define DEFAULT_BYTES (UINT64_C(10) << 30)
#define LEAST_BYTES (UINT64_C(16) << 20)
#define MOST_BYTES (UINT64_C(16) << 40)
#define VALUE_MAX 40

static const char *const keys[] = {
    "size", "weight", "min", "max", "write_policy", "eviction", "latency_target", "release_after"};
_Static_assert(ARRAY_LENGTH(keys) <= VOLUME_SETTINGS_MAX, "the format takes the place of the size");

static int check_key(const char *key, struct error *error)
{
    struct choices choices;
    choices_begin(&choices, key);
    for (size_t i = 0; i < ARRAY_LENGTH(keys); i++) {
        if (strcmp(key, keys[i]) == 0)
            return 0;
        choices_add(&choices, keys[i]);
    }
    return error_set(error, -EINVAL, "\"%.40s\" is not an option of a volume; %s", key,
                     choices_hint(&choices));
}

static bool is_plain(const char *value)
{
    size_t length = 0;
    while (isalnum((unsigned char)value[length]) ||
           (value[length] && strchr(" .%+-", value[length])))
        length++;
    return length > 0 && length <= VALUE_MAX && !value[length];
}

static int read_size(const char *value, uint64_t *bytes, struct error *error)
{
    if (!parse_size(value, bytes) || *bytes < LEAST_BYTES || *bytes > MOST_BYTES)
        return error_set(error, -EINVAL,
                         "size is \"%s\", but must be from 16M to 16T, as in size=10G", value);
    *bytes = round_up(*bytes, PAGE_BYTES);
    return 0;
}

static int read_option(struct volume_options *options, const char *key, const char *value,
                       struct error *error)
{
    if (check_key(key, error) < 0)
        return -EINVAL;
    if (!value || !is_plain(value))
        return error_set(error, -EINVAL,
                         "%s must be a string with a short word, number, size or time in it; see "
                         "nbdcache.conf(5)",
                         key);
    if (strcmp(key, "size") == 0)
        return read_size(value, &options->size_bytes, error);
    options->settings[options->setting_count++] = (struct setting){key, value};
    return 0;
}

int volume_options_read(struct volume_options *options, json_t *given, struct error *error)
{
    const char *key;
    json_t *value;
    *options = (struct volume_options){DEFAULT_BYTES, {{"format", "raw"}}, 1};
    if (given && !json_is_object(given))
        return error_set(error, -EINVAL, "the options must be an object of strings");
    json_object_foreach(given, key, value) if (read_option(options, key, json_string_value(value),
                                                           error) < 0) return -EINVAL;
    return 0;
}
