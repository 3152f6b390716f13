#include "cli/settings.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"
#include "config/config.h"

#define NEGATION "no-"

struct spelling {
    char negated[48]; /* the option itself follows the NEGATION */
};

static struct spelling spelling_of(const char *key)
{
    struct spelling spelling;
    snprintf(spelling.negated, sizeof(spelling.negated), NEGATION "%s", key);
    for (char *c = spelling.negated; (c = strchr(c, '_'));)
        *c = '-';
    return spelling;
}

/* NULL past the last. A client's name and disk are words of the command, not options. */
static const char *key_at(size_t index)
{
    return client_key_at(index + CLIENT_KEYS_NEEDED);
}

static const char *key_of(const char *option)
{
    for (size_t i = 0; key_at(i); i++) {
        struct spelling spelling = spelling_of(key_at(i));
        if (strcmp(option, spelling.negated + strlen(NEGATION)) == 0 ||
            (client_key_kind(key_at(i)) == KEY_SWITCH && strcmp(option, spelling.negated) == 0))
            return key_at(i);
    }
    return NULL;
}

bool is_setting_option(const char *option)
{
    return key_of(option) != NULL;
}

static size_t add_row(struct option *table, size_t count, const char *name, int has_value)
{
    for (size_t i = 0; i < count; i++)
        if (strcmp(table[i].name, name) == 0)
            return count;
    table[count] = (struct option){name, has_value, NULL, FIRST_SETTING_VALUE + (int)count};
    return count + 1;
}

void settings_extend_table(struct option *table, size_t count)
{
    static struct spelling spellings[SETTING_OPTIONS_MAX / 2];
    for (size_t i = 0; i < ARRAY_LENGTH(spellings) && key_at(i); i++) {
        bool is_switch = client_key_kind(key_at(i)) == KEY_SWITCH;
        spellings[i] = spelling_of(key_at(i));
        count = add_row(table, count, spellings[i].negated + strlen(NEGATION),
                        is_switch ? optional_argument : required_argument);
        if (is_switch)
            count = add_row(table, count, spellings[i].negated, no_argument);
    }
}

void settings_note(struct arguments *arguments, const char *option, const char *value)
{
    const char *key = key_of(option);
    if (!key)
        return;
    bool is_negated = strcmp(option, spelling_of(key).negated) == 0;
    arguments->settings =
        must_realloc(arguments->settings, arguments->setting_count + 1, sizeof(struct setting));
    arguments->settings[arguments->setting_count++] =
        (struct setting){key, value
                                  ?: is_negated ? "false"
                                                : "true"};
}

void settings_print_help(void)
{
    puts("\nThe client's settings, which nbdcache.conf(5) explains:");
    for (size_t i = 0; key_at(i); i++) {
        struct spelling spelling = spelling_of(key_at(i));
        const char *option = spelling.negated + strlen(NEGATION);
        enum key_kind kind = client_key_kind(key_at(i));
        if (kind == KEY_SWITCH)
            printf("  --%s, --%s\n", option, spelling.negated);
        else
            printf("  --%s %s\n", option, kind == KEY_PATH ? "PATH" : "VALUE");
    }
}
