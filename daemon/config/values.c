#include "config/values.h"

#include <errno.h>
#include <grp.h>
#include <math.h>
#include <pwd.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "common/choices.h"
#include "common/paths.h"
#include "common/units.h"

char *place_of(const struct reading *reading, const config_setting_t *setting)
{
    struct origin origin = source_origin(reading->source, config_setting_source_line(setting));
    return must_format("%s:%u", origin.file, origin.line);
}

int reject(const struct reading *reading, const config_setting_t *setting, const char *format, ...)
{
    char text[sizeof(reading->error->text)];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    const config_setting_t *named = setting;
    while (!config_setting_name(named) && config_setting_parent(named))
        named = config_setting_parent(named);
    if (!reading->source)
        return error_set(reading->error, -EINVAL, "%.80s: %s", config_setting_name(named), text);
    char *place = place_of(reading, setting);
    error_set(reading->error, 0, "%s: %.80s: %s", place, config_setting_name(named) ?: "config",
              text);
    free(place);
    return -EINVAL;
}

static int check_known(const struct reading *reading, const config_setting_t *setting,
                       const struct key *keys)
{
    struct choices choices;
    choices_begin(&choices, config_setting_name(setting));
    for (const struct key *key = keys; key->name; key++) {
        if (strcmp(key->name, config_setting_name(setting)) == 0)
            return 0;
        choices_add(&choices, key->name);
    }
    return reject(reading, setting, "unknown key; %s", choices_hint(&choices));
}

int read_group(const struct reading *reading, const config_setting_t *group, const struct key *keys,
               void *target)
{
    int result = config_setting_is_group(group)
                     ? 0
                     : reject(reading, group, "write it as { key = value; ... }");
    for (int i = 0; result == 0 && i < config_setting_length(group); i++)
        result = check_known(reading, config_setting_get_elem(group, (unsigned)i), keys);
    for (const struct key *key = keys; result == 0 && key->name; key++) {
        const config_setting_t *setting = config_setting_get_member(group, key->name);
        if (setting)
            result = key->read(reading, setting, key, (char *)target + key->offset);
    }
    return result;
}

const char *text_of(const struct reading *reading, const config_setting_t *setting)
{
    const char *text = config_setting_get_string(setting);
    if (!text || !text[0])
        reject(reading, setting, "it needs a text in quotes that is not empty");
    return text && text[0] ? text : NULL;
}

/* A number counts as its digits, so that 60 and "60" mean the same. */
static const char *digits_or_text(const config_setting_t *setting, struct short_text *digits)
{
    int type = config_setting_type(setting);
    if (type == CONFIG_TYPE_INT || type == CONFIG_TYPE_INT64)
        snprintf(digits->text, sizeof(digits->text), "%lld", config_setting_get_int64(setting));
    else if (type == CONFIG_TYPE_FLOAT)
        snprintf(digits->text, sizeof(digits->text), "%.9f", config_setting_get_float(setting));
    else
        return config_setting_get_string(setting) ?: "";
    return digits->text;
}

int read_path(const struct reading *reading, const config_setting_t *setting, const struct key *key,
              void *field)
{
    const char *text = text_of(reading, setting);
    (void)key;
    if (!text)
        return -EINVAL;
    if (text[0] == '~')
        return reject(reading, setting, "~ is not expanded here; write the whole path");
    *(char **)field = path_absolute(reading->directory, text);
    if (strlen(*(char **)field) > LOCATOR_MAX)
        return reject(reading, setting, "a path may have at most %u bytes", LOCATOR_MAX);
    return 0;
}

int read_bool(const struct reading *reading, const config_setting_t *setting, const struct key *key,
              void *field)
{
    const char *text = config_setting_get_string(setting) ?: "";
    (void)key;
    if (config_setting_type(setting) == CONFIG_TYPE_BOOL)
        text = config_setting_get_bool(setting) ? "true" : "false";
    *(bool *)field = strcasecmp(text, "true") == 0 || strcasecmp(text, "yes") == 0;
    if (*(bool *)field || strcasecmp(text, "false") == 0 || strcasecmp(text, "no") == 0)
        return 0;
    return reject(reading, setting, "write true or false");
}

int read_double(const struct reading *reading, const config_setting_t *setting,
                const struct key *key, void *field)
{
    struct short_text digits;
    const char *text = digits_or_text(setting, &digits);
    double *value = field;
    if ((parse_number(text, value) || (key->most <= 1 && parse_percent(text, value))) &&
        *value >= key->least && *value <= key->most)
        return 0;
    return reject(reading, setting, "it needs a number from %g to %g", key->least, key->most);
}

int read_unsigned(const struct reading *reading, const config_setting_t *setting,
                  const struct key *key, void *field)
{
    double value = 0;
    int result = read_double(reading, setting, key, &value);
    if (result == 0 && value != floor(value))
        return reject(reading, setting, "it needs a whole number");
    *(unsigned *)field = result == 0 ? (unsigned)value : 0;
    return result;
}

int read_percent(const struct reading *reading, const config_setting_t *setting,
                 const struct key *key, void *field)
{
    double share;
    if (!parse_percent(config_setting_get_string(setting) ?: "", &share) ||
        share * 100 < key->least || share * 100 > key->most)
        return reject(reading, setting, "it needs a share from \"%g%%\" to \"%g%%\"", key->least,
                      key->most);
    *(unsigned *)field = (unsigned)lround(share * 100);
    return 0;
}

int read_size(const struct reading *reading, const config_setting_t *setting, const struct key *key,
              void *field)
{
    struct short_text digits;
    const char *text = digits_or_text(setting, &digits);
    uint64_t *bytes = field;
    if (!parse_size(text, bytes))
        return reject(reading, setting, "\"%.40s\" is not a size; write it like \"10G\"", text);
    if ((double)*bytes < key->least || (double)*bytes > key->most)
        return reject(reading, setting, "it must be from %s to %s",
                      size_text((uint64_t)key->least).text, size_text((uint64_t)key->most).text);
    return 0;
}

int read_duration(const struct reading *reading, const config_setting_t *setting,
                  const struct key *key, void *field)
{
    struct short_text digits;
    const char *text = digits_or_text(setting, &digits);
    uint64_t *nanoseconds = field;
    if (!parse_duration(text, nanoseconds))
        return reject(reading, setting, "\"%.40s\" is not a time; write it like \"60s\"", text);
    if ((double)*nanoseconds < key->least || (double)*nanoseconds > key->most)
        return reject(reading, setting, "it must be from %s to %s",
                      duration_text((uint64_t)key->least).text,
                      duration_text((uint64_t)key->most).text);
    return 0;
}

int read_amount(const struct reading *reading, const config_setting_t *setting,
                const struct key *key, void *field)
{
    struct short_text digits;
    const char *text = digits_or_text(setting, &digits);
    struct amount *amount = field;
    (void)key;
    *amount = (struct amount){0};
    /* A few bytes are surely meant as megabytes or per cent. */
    if ((parse_percent(text, &amount->share) && amount->share <= 1) ||
        (parse_size(text, &amount->bytes) &&
         (amount->bytes == 0 || amount->bytes >= BLOCK_BYTES_MIN)))
        return 0;
    return reject(reading, setting,
                  "write a size like \"10G\", or a share of the cache up to \"100%%\"");
}

static int pass_on(const struct reading *reading, const config_setting_t *setting, int result)
{
    return result < 0 ? reject(reading, setting, "%s", reading->error->text) : 0;
}

int read_write_policy(const struct reading *reading, const config_setting_t *setting,
                      const struct key *key, void *field)
{
    const char *text = text_of(reading, setting);
    (void)key;
    return text ? pass_on(reading, setting, parse_write_policy(text, field, reading->error))
                : -EINVAL;
}

int read_eviction(const struct reading *reading, const config_setting_t *setting,
                  const struct key *key, void *field)
{
    const char *text = text_of(reading, setting);
    (void)key;
    return text ? pass_on(reading, setting, parse_eviction(text, field, reading->error)) : -EINVAL;
}

int read_partitioner(const struct reading *reading, const config_setting_t *setting,
                     const struct key *key, void *field)
{
    const char *text = text_of(reading, setting);
    (void)key;
    return text ? pass_on(reading, setting, parse_partitioner(text, field, reading->error))
                : -EINVAL;
}

static int read_id(const struct reading *reading, const config_setting_t *setting, bool is_user,
                   unsigned *id)
{
    struct short_text digits;
    const char *text = digits_or_text(setting, &digits);
    const struct passwd *user = is_user ? getpwnam(text) : NULL;
    const struct group *group = is_user ? NULL : getgrnam(text);
    double number;
    if (user || group)
        *id = user ? user->pw_uid : group->gr_gid;
    else if (parse_number(text, &number) && number < UINT32_MAX)
        *id = (unsigned)number;
    else
        return reject(reading, setting, "there is no %s \"%.40s\"", is_user ? "user" : "group",
                      text);
    return 0;
}

int read_owner(const struct reading *reading, const config_setting_t *setting,
               const struct key *key, void *field)
{
    (void)key;
    return read_id(reading, setting, true, field);
}

int read_group_id(const struct reading *reading, const config_setting_t *setting,
                  const struct key *key, void *field)
{
    (void)key;
    return read_id(reading, setting, false, field);
}

/* A mode must be quoted, because a bare 0660 would be read as decimal. */
int read_mode(const struct reading *reading, const config_setting_t *setting, const struct key *key,
              void *field)
{
    const char *text = config_setting_get_string(setting) ?: "";
    unsigned long mode = strtoul(text, NULL, 8);
    (void)key;
    if (!text[0] || text[strspn(text, "01234567")] || mode > 0777)
        return reject(reading, setting, "write an octal mode in quotes, like \"0660\"");
    *(mode_t *)field = (mode_t)mode;
    return 0;
}

static bool cut_suffix(char *text, const char *suffix)
{
    size_t length = strlen(text), own = strlen(suffix);
    if (length <= own || strcasecmp(text + length - own, suffix) != 0)
        return false;
    for (length -= own; length && text[length - 1] == ' ';)
        length--;
    text[length] = '\0';
    return true;
}

int parse_budget(const char *text, struct amount *budget, struct error *error)
{
    char *copy = must_strdup(text);
    bool is_valid;
    *budget = (struct amount){0};
    if (cut_suffix(copy, "dwpd")) {
        is_valid = parse_number(copy, &budget->share) && budget->share >= 0 && budget->share <= 1e4;
    } else {
        (void)(cut_suffix(copy, "/day") || cut_suffix(copy, "/d"));
        is_valid = parse_size(copy, &budget->bytes) && (budget->bytes == 0 || budget->bytes >= MIB);
    }
    free(copy);
    return is_valid ? 0
                    : error_set(error, -EINVAL,
                                "write the budget as bytes a day from 1M on, such as \"200G\", or "
                                "as drive writes a day, such as \"0.5 DWPD\"");
}
