#include "common/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/log.h"

int error_set(struct error *error, int code, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error->text, sizeof(error->text), format, arguments);
    va_end(arguments);
    return code;
}

void error_append(struct error *error, const char *separator, const char *format, ...)
{
    size_t used = strlen(error->text);
    va_list arguments;
    /* A question has its own end. */
    const char *joint = used ? separator : "";
    if (joint[0] == '.' && error->text[used - 1] == '?')
        joint++;
    snprintf(&error->text[used], sizeof(error->text) - used, "%s", joint);
    used = strlen(error->text);
    va_start(arguments, format);
    vsnprintf(error->text + used, sizeof(error->text) - used, format, arguments);
    va_end(arguments);
}

void invariant_failed(const char *condition, const char *file, int line)
{
    log_set_level(LOG_LEVEL_ERROR);
    log_error("internal error at %s:%d: expected %s; please report this", file, line, condition);
    abort();
}
