/* Breaks the rules of store/rules.h one at a time. The sweep must notice each. */
#pragma once

#include <stdbool.h>

/* Tries the rule of that name, or all of them for NULL. */
bool teeth_test(const char *only);
