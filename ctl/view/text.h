/* Formats text for a terminal of 80 columns. */
#pragma once

#include <stdio.h>

#include "common/json.h"
#include "common/units.h"

#define TEXT_COLUMNS 80
#define LABEL_COLUMNS 6

/* A paragraph whose later lines hang by two. Control characters become '?'. */
void print_wrapped(FILE *stream, int indent, const char *format, ...) PRINTF_LIKE(3);
/* The same after "label: ", with all lines aligned. */
void print_labelled(FILE *stream, const char *label, const char *format, ...) PRINTF_LIKE(3);
/* A client's write policy in words, since "ro" reads as read-only. */
const char *write_mode_text(const json_t *client);
/* A terminal that understands escape sequences. */
bool is_screen(FILE *stream);
/* On a screen, unless NO_COLOR is set. */
bool wants_colour(FILE *stream);

struct short_text size_at(const json_t *object, const char *key);
struct short_text seconds_text(double seconds);
/* Says how much of the cache is dirty, to follow an "and". The caller frees it. */
char *dirty_clause(const json_t *cache);
/* The length of an epoch, to follow an "every". */
struct short_text epoch_text(const json_t *status);
