#pragma once

#include "common/units.h"
#include "ctl.h"

/* Asks for the status, cut down to the client that was named, and prints it with `print` or as
 * JSON. */
int show_status(const struct arguments *arguments, void (*print)(const json_t *status));
void print_ranges(const char *label, const json_t *ranges);
struct short_text size_at(const json_t *object, const char *key);
