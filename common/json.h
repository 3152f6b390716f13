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

static inline bool json_says(const json_t *object, const char *key, const char *text)
{
    return strcmp(json_text_at(object, key), text) == 0;
}
