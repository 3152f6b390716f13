/* Asks before a verb does harm, but only a person: a script must never be left waiting. */
#pragma once

#include <stdbool.h>

#include "cli/arguments.h"

/* Someone typed this command at a terminal, and gave neither --yes nor --json. */
bool may_ask(const struct arguments *arguments);
/* Only "y" and "yes" agree. */
bool user_agrees(const char *question);
