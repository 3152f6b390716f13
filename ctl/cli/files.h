/*
 * The files that verbs read or write whole. A path of "-" or NULL means standard input or output.
 */
#pragma once

#include "common/error.h"
#include "common/json.h"

bool is_standard_stream(const char *path);
/* Gives NULL on an error. */
json_t *load_json(const char *path, uint64_t most_bytes, struct error *error);
int save_file(const char *path, void (*write)(FILE *stream, const void *content),
              const void *content, struct error *error);
