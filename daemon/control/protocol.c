#include "control/protocol.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/json.h"
#include "common/memory.h"

static const char *const verb_names[CONTROL_VERBS] = {
    "status", "reload",  "drain",   "stop",   "trace",  "hotset", "warm",   "outlook", "release",
    "freeze", "recover", "restart", "resize", "locate", "add",    "remove", "preview", "guests"};

bool control_unpack_range(json_t *pair, struct byte_range *range)
{
    json_int_t offset, length;
    if (json_unpack(pair, "[II!]", &offset, &length) < 0)
        return false;
    *range = (struct byte_range){(uint64_t)offset, (uint64_t)length};
    return range->offset <= DISK_BYTES_MAX && range->length <= DISK_BYTES_MAX;
}

static bool unpack_ranges(const json_t *pairs, struct control_request *request)
{
    request->range_count = json_array_size(pairs);
    bool are_valid = request->range_count <= CONTROL_RANGES_MAX;
    for (size_t i = 0; i < request->range_count && are_valid; i++)
        are_valid = control_unpack_range(json_array_get(pairs, i), &request->ranges[i]);
    return are_valid;
}

static bool unpack_clients(const json_t *names, struct control_request *request)
{
    request->client_count = json_array_size(names);
    if (request->client_count > CONTROL_CLIENTS_MAX)
        return false;
    for (size_t i = 0; i < request->client_count; i++) {
        const char *name = json_string_value(json_array_get(names, i));
        if (!name || !name[0] || strlen(name) > CLIENT_NAME_MAX)
            return false;
        snprintf(request->clients[i], sizeof(request->clients[i]), "%s", name);
    }
    return true;
}

static bool unpack_size(json_t *root, struct control_request *request)
{
    json_int_t bytes = 0;
    int is_relative = 0, reconnect = 0;
    int result = json_unpack(root, "{s?I, s?b, s?b}", "size_bytes", &bytes, "relative",
                             &is_relative, "reconnect", &reconnect);
    request->size_bytes = (uint64_t)bytes;
    request->is_relative = is_relative;
    request->reconnect = reconnect;
    return result == 0 && request->size_bytes <= DISK_BYTES_MAX;
}

static int unpack(json_t *root, struct control_request *request, struct error *error)
{
    const char *verb, *client = "";
    int keep_dirty = 0, continues = 0, waits = 0, force = 0, discard = 0, moved = 0;
    if (json_unpack(root, "{s:s, s?s, s?b, s?b, s?b, s?b, s?b, s?b}", "verb", &verb, "client",
                    &client, "keep_dirty", &keep_dirty, "continues", &continues, "waits", &waits,
                    "force", &force, "discard", &discard, "moved", &moved) < 0 ||
        strlen(client) > CLIENT_NAME_MAX)
        return error_set(error, -EINVAL, "the daemon does not understand the request");
    *request = (struct control_request){.keep_dirty = keep_dirty,
                                        .continues = continues,
                                        .waits = waits,
                                        .force = force,
                                        .discard = discard,
                                        .moved = moved};
    request->with_flushes = json_is_true(json_object_get(root, "flushes"));
    if (!unpack_clients(json_object_get(root, "clients"), request))
        return error_set(error, -EINVAL, "the daemon does not understand the list of clients");
    if (!unpack_ranges(json_object_get(root, "ranges"), request))
        return error_set(error, -EINVAL, "the daemon does not understand the ranges");
    if (!unpack_size(root, request))
        return error_set(error, -EINVAL, "the daemon does not understand the size");
    snprintf(request->client, sizeof(request->client), "%s", client);
    for (; request->verb < CONTROL_VERBS; request->verb++)
        if (strcmp(verb, verb_names[request->verb]) == 0)
            return 0;
    return error_set(error, -EINVAL, CONTROL_UNKNOWN_VERB "; is it of an older release?");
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
    json_t *ranges = json_array(), *clients = json_array();
    for (size_t i = 0; i < request->client_count; i++)
        json_array_append_new(clients, json_text(request->clients[i]));
    for (size_t i = 0; i < request->range_count; i++)
        json_array_append_new(ranges, json_pack("[II]", (json_int_t)request->ranges[i].offset,
                                                (json_int_t)request->ranges[i].length));
    json_t *root = json_pack(
        "{s:s, s:o, s:b, s:b, s:b, s:o, s:b, s:b, s:b, s:o}", "verb", verb_names[request->verb],
        "client", json_text(request->client), "keep_dirty", request->keep_dirty, "continues",
        request->continues, "waits", request->waits, "ranges", ranges, "force", request->force,
        "discard", request->discard, "moved", request->moved, "clients", clients);
    json_put_count(root, "size_bytes", request->size_bytes);
    json_put_bool(root, "relative", request->is_relative);
    json_put_bool(root, "reconnect", request->reconnect);
    json_put_bool(root, "flushes", request->with_flushes);
    char *text = json_dumps(root, JSON_COMPACT);
    char *line = must_format("%s\n", text);
    free(text);
    json_decref(root);
    return line;
}
