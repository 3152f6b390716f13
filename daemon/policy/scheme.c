#include "policy/scheme.h"

#include <stdarg.h>
#include <stdio.h>

void plan_client_explain(struct plan_client *client, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(client->planned->reason, sizeof(client->planned->reason), format, arguments);
    va_end(arguments);
}

double blocks_in_mib(const struct planning *planning, uint64_t blocks)
{
    return (double)blocks * planning->block_bytes / MIB;
}
