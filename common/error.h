/* A message for the user that travels up with a negative errno result. */
#pragma once

#include "common/util.h"

/* The text names the thing, the cause and the way out. */
struct error {
    char text[2048];
};

/* Returns `code`, so that a caller can fail in one statement. */
int error_set(struct error *error, int code, const char *format, ...) PRINTF_LIKE(3);
/* Puts the separator first, unless the text was empty. */
void error_append(struct error *error, const char *separator, const char *format, ...)
    PRINTF_LIKE(3);
