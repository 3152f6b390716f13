#include "control/protocol.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/json.h"
#include "common/memory.h"

static const char *const verb_names[CONTROL_VERBS] = {"status", "reload", "drain", "stop", "trace"};

static int unpack(json_t *root, struct control_request *request, struct error *error)
{
    const char *verb, *client = "";
    int keep_dirty = 0;
    if (json_unpack(root, "{s:s, s?s, s?b}", "verb", &verb, "client", &client, "keep_dirty",
                    &keep_dirty) < 0 ||
        strlen(client) > CLIENT_NAME_MAX)
        return error_set(error, -EINVAL, "the daemon does not understand the request");
    *request = (struct control_request){.keep_dirty = keep_dirty};
    snprintf(request->client, sizeof(request->client), "%s", client);
    for (; request->verb < CONTROL_VERBS; request->verb++)
        if (strcmp(verb, verb_names[request->verb]) == 0)
            return 0;
    return error_set(error, -EINVAL,
                     "the daemon does not know that verb; is it of an older release?");
}

int control_parse(const char *line, size_t length, struct control_request *request,
                  struct error *error)
{
    json_t *root = json_loadb(line, length, 0, NULL);
    int result = unpack(root, request, error);
    json_decref(root);
    return result;
}

char *control_format(const struct control_request *request)
{
    json_t *root = json_pack("{s:s, s:o, s:b}", "verb", verb_names[request->verb], "client",
                             json_text(request->client), "keep_dirty", request->keep_dirty);
    char *text = json_dumps(root, JSON_COMPACT);
    char *line = must_format("%s\n", text);
    free(text);
    json_decref(root);
    return line;
}
