/*
 * Makes an option of each key of a client, by the config's own table, so that the two cannot
 * disagree: read_only becomes --read-only and --no-read-only.
 */
#pragma once

#include <getopt.h>
#include <stdbool.h>

#include "cli/arguments.h"

#define SETTING_OPTIONS_MAX 128
/* What getopt gives for these options starts here. */
#define FIRST_SETTING_VALUE 1024

/* Fills the rows after the first `count`. A name that the table has already is left to its row. */
void settings_extend_table(struct option *table, size_t count);
/* Keeps the option as a setting, if it stands for a key. The value is NULL if it has none. */
void settings_note(struct arguments *arguments, const char *option, const char *value);
bool is_setting_option(const char *option);
void settings_print_help(void);
