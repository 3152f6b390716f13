/* Any line gives a message, or a request that reads the same when it is sent again. */
#include <stdlib.h>
#include <string.h>

#include "control/protocol.h"
#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct control_request request, again;
    struct error error = {""};
    if (control_parse((const char *)data, size, &request, &error) < 0) {
        INVARIANT(error.text[0]);
        return 0;
    }
    char *line = control_format(&request);
    INVARIANT(control_parse(line, strlen(line), &again, &error) == 0);
    INVARIANT(again.verb == request.verb && again.keep_dirty == request.keep_dirty &&
              strcmp(again.client, request.client) == 0);
    INVARIANT(again.range_count == request.range_count &&
              memcmp(again.ranges, request.ranges, request.range_count * sizeof(*again.ranges)) ==
                  0);
    INVARIANT(again.force == request.force && again.discard == request.discard &&
              again.moved == request.moved && again.client_count == request.client_count);
    for (size_t i = 0; i < request.client_count; i++)
        INVARIANT(strcmp(again.clients[i], request.clients[i]) == 0);
    free(line);
    return 0;
}
