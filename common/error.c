#include "common/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "common/log.h"

int error_set(struct error *error, int code, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error->text, sizeof(error->text), format, arguments);
    va_end(arguments);
    return code;
}

void invariant_failed(const char *condition, const char *file, int line)
{
    log_set_level(LOG_LEVEL_ERROR);
    log_error("internal error at %s:%d: expected %s; please report this", file, line, condition);
    abort();
}
