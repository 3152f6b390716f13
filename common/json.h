/* Shorthands for Jansson. */
#pragma once

#include <jansson.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"

#define JSON_DIGITS 10

/* A path need not be UTF-8, and JSON must; then each byte beyond ASCII becomes '?'. */
static inline json_t *json_text(const char *text)
{
    json_t *value = json_string(text);
    if (value)
        return value;
    char *ascii = must_strdup(text);
    for (char *c = ascii; *c; c++)
        if ((unsigned char)*c > 0x7f)
            *c = '?';
    value = json_string(ascii);
    free(ascii);
    return value;
}

/* In hexadecimal, for a text that must come back exactly; see json_bytes_at. */
static inline json_t *json_bytes(const char *text)
{
    size_t length = strlen(text);
    char *digits = must_calloc(length + 1, 2);
    for (size_t i = 0; i < 2 * length; i++)
        digits[i] = "0123456789abcdef"[((unsigned char)text[i / 2] >> (i % 2 ? 0 : 4)) & 15];
    json_t *value = json_string(digits);
    free(digits);
    return value;
}

static inline void json_put_count(json_t *object, const char *key, uint64_t count)
{
    json_object_set_new(object, key, json_integer((json_int_t)count));
}

static inline void json_put_real(json_t *object, const char *key, double number)
{
    json_object_set_new(object, key, json_real(number));
}

static inline void json_put_text(json_t *object, const char *key, const char *text)
{
    json_object_set_new(object, key, json_text(text));
}

static inline void json_put_bool(json_t *object, const char *key, bool value)
{
    json_object_set_new(object, key, json_boolean(value));
}

/* These give 0 or "" for a key that is absent. */
static inline uint64_t json_count_at(const json_t *object, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(object, key));
}

static inline double json_real_at(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

static inline const char *json_text_at(const json_t *object, const char *key)
{
    return json_string_value(json_object_get(object, key)) ?: "";
}

/* The caller frees it. */
static inline char *json_bytes_at(const json_t *object, const char *key)
{
    const char *digits = json_text_at(object, key);
    size_t length = strlen(digits) / 2;
    char *text = must_calloc(length + 1, 1);
    for (size_t i = 0; i < length; i++)
        text[i] = (char)strtoul((char[]){digits[2 * i], digits[2 * i + 1], '\0'}, NULL, 16);
    return text;
}

static inline bool json_says(const json_t *object, const char *key, const char *text)
{
    return strcmp(json_text_at(object, key), text) == 0;
}
