#include "view/fetch.h"

#include "access/daemon_call.h"
#include "cli/output.h"
#include "common/choices.h"
#include "view/gain.h"
#include "view/problems.h"
#include "view/sizing.h"

static json_t *keep_only(json_t *status, const char *name, struct error *error)
{
    if (!status || !name)
        return status;
    json_t *clients = json_object_get(status, "clients"), *client;
    struct choices choices;
    size_t index;
    choices_begin(&choices, name);
    json_array_foreach (clients, index, client) {
        if (json_says(client, "name", name)) {
            json_object_set_new(status, "clients", json_pack("[O]", client));
            return status;
        }
        choices_add(&choices, json_text_at(client, "name"));
    }
    choices_refuse_client(&choices, error);
    json_decref(status);
    return NULL;
}

json_t *fetch_status(const struct arguments *arguments, const char *name, struct error *error)
{
    struct daemon_call call = {.request.verb = CONTROL_STATUS};
    call_daemon(arguments, &call, error);
    if (call.result) {
        json_object_set_new(call.result, "health", health_of(call.result));
        json_object_set_new(call.result, "gain", gain_of(json_object_get(call.result, "clients")));
    }
    return keep_only(call.result, name, error);
}

/* One call for each client keeps the answers short. A client that is not served has no curve. */
json_t *fetch_status_with_curves(const struct arguments *arguments, const char *name,
                                 struct error *error)
{
    json_t *status = fetch_status(arguments, NULL, error), *client;
    size_t index;
    json_array_foreach (json_object_get(status, "clients"), index, client) {
        struct daemon_call call = {.request.verb = CONTROL_OUTLOOK,
                                   .client = json_text_at(client, "name")};
        if (call_daemon(arguments, &call, error) == 0)
            json_object_update(client, call.result);
        json_decref(call.result);
    }
    if (status)
        add_sizing(status, json_count_at(json_object_get(status, "cache"), "capacity_bytes"));
    return keep_only(status, name, error);
}

int show_status(const struct arguments *arguments, status_fetcher *fetch,
                void (*print)(FILE *stream, const json_t *status))
{
    struct error error;
    json_t *status = fetch(arguments, first_word(arguments), &error);
    if (!status)
        return report_failure(arguments, error.text);
    if (arguments->options[OPTION_JSON])
        print_json(status);
    else
        print(stdout, status);
    json_decref(status);
    return EXIT_SUCCESS;
}
