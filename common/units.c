#include "common/units.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

#define DIGITS_MAX 24
#define NO_BREAK_SPACE "\xc2\xa0"

struct unit {
    const char *names; /* each between spaces */
    uint64_t factor;
};

/* The number is `digits` / `scale`, so that no size passes through floating point. */
struct decimal {
    unsigned __int128 digits, scale;
    char unit[16]; /* in lower case, between spaces */
};

static const char *skip_spaces(const char *text)
{
    while (*text == ' ' || *text == '\t' || strncmp(text, NO_BREAK_SPACE, 2) == 0)
        text += *text == NO_BREAK_SPACE[0] ? 2 : 1;
    return text;
}

static bool scan(const char *text, struct decimal *number)
{
    unsigned count = 0;
    bool has_point = false;
    *number = (struct decimal){.scale = 1, .unit = " "};
    for (text = skip_spaces(text); isdigit((unsigned char)*text) || (*text == '.' && !has_point);
         text++) {
        if (*text == '.') {
            has_point = true;
            continue;
        }
        if (++count > DIGITS_MAX)
            return false;
        number->digits = number->digits * 10 + (unsigned)(*text - '0');
        number->scale *= has_point ? 10 : 1;
    }
    size_t length = 1;
    for (text = skip_spaces(text); isalpha((unsigned char)*text) || *text == '%'; text++) {
        if (length + 2 == sizeof(number->unit))
            return false;
        number->unit[length++] = (char)tolower((unsigned char)*text);
    }
    number->unit[length] = ' ';
    return count > 0 && *skip_spaces(text) == '\0';
}

static bool parse_with_units(const char *text, const struct unit *units, size_t count,
                             uint64_t *value)
{
    struct decimal number;
    if (!scan(text, &number))
        return false;
    for (const struct unit *unit = units; unit < units + count; unit++) {
        unsigned __int128 product = number.digits * unit->factor;
        if (!strstr(unit->names, number.unit))
            continue;
        *value = (uint64_t)(product / number.scale);
        return product / number.scale <= INT64_MAX &&
               (unit->factor > 1 || product % number.scale == 0);
    }
    return false;
}

bool parse_size(const char *text, uint64_t *bytes)
{
    static const struct unit units[] = {{"  b byte bytes ", 1},
                                        {" k kb kib ", KIB},
                                        {" m mb mib ", MIB},
                                        {" g gb gib ", GIB},
                                        {" t tb tib ", TIB}};
    return parse_with_units(text, units, ARRAY_LENGTH(units), bytes);
}

bool parse_duration(const char *text, uint64_t *nanoseconds)
{
    static const struct unit units[] = {{" us ", NS_PER_US},
                                        {" ms ", NS_PER_MS},
                                        {"  s sec secs second seconds ", NS_PER_S},
                                        {" m min mins minute minutes ", 60 * NS_PER_S},
                                        {" h hour hours ", 3600 * NS_PER_S},
                                        {" d day days ", 86400 * NS_PER_S}};
    return parse_with_units(text, units, ARRAY_LENGTH(units), nanoseconds);
}

static bool parse_plain(const char *text, const char *unit, double *value)
{
    struct decimal number;
    if (!scan(text, &number) || strcmp(number.unit, unit) != 0)
        return false;
    *value = (double)number.digits / (double)number.scale;
    return true;
}

bool parse_percent(const char *text, double *share)
{
    if (!parse_plain(text, " % ", share))
        return false;
    *share /= 100;
    return true;
}

bool parse_number(const char *text, double *number)
{
    return parse_plain(text, "  ", number);
}

struct short_text size_text(uint64_t bytes)
{
    static const char letters[] = "BKMGTPE";
    struct short_text result;
    double value = (double)bytes;
    size_t letter = 0;
    for (; value >= 1000; letter++)
        value /= 1024;
    snprintf(result.text, sizeof(result.text), "%.*f%c", letter && value < 99.95, value,
             letters[letter]);
    return result;
}

struct short_text duration_text(uint64_t nanoseconds)
{
    static const struct unit units[] = {{"d", 86400 * NS_PER_S}, {"h", 3600 * NS_PER_S},
                                        {"m", 60 * NS_PER_S},    {"s", NS_PER_S},
                                        {"ms", NS_PER_MS},       {"us", NS_PER_US}};
    const struct unit *unit = units;
    struct short_text result;
    while (nanoseconds < unit->factor && unit->factor > NS_PER_US)
        unit++;
    double value = (double)nanoseconds / (double)unit->factor;
    snprintf(result.text, sizeof(result.text), "%.*f%s", value < 9.95 && value > 0, value,
             unit->names);
    return result;
}
