#include "service/guests.h"

#include "common/json.h"

static void add_guest(json_t *guests, const struct export *export, const struct origin *origin)
{
    json_t *guest = json_object();
    json_put_text(guest, "client", export->config.name);
    json_put_text(guest, "origin", origin_text(origin).text);
    if (origin->kind == ORIGIN_PROCESS) {
        json_put_count(guest, "pid", origin->id);
        json_put_count(guest, "pid_namespace", origin->pid_namespace);
    }
    /* One guest may have several connections. */
    bool is_new = true;
    for (size_t i = json_array_size(guests); i > 0 && is_new; i--) {
        json_t *other = json_array_get(guests, i - 1);
        if (!json_says(other, "client", export->config.name))
            break;
        is_new = !json_equal(other, guest);
    }
    if (is_new)
        json_array_append(guests, guest);
    json_decref(guest);
}

static void add_guests(json_t *guests, struct export *export, bool only_tcp)
{
    struct connections *set = &export->frontend.connections;
    if (!set->is_open)
        return;
    LIST_FOR_EACH (node, &set->admitted) {
        struct connection *connection = CONTAINER_OF(node, struct connection, link);
        const struct origin *origin = connection->ops->origin(connection);
        if (!only_tcp || origin->kind == ORIGIN_HOST)
            add_guest(guests, export, origin);
    }
    if (!only_tcp && (set->waiting_count || set->returning_count))
        add_guest(guests, export, &(struct origin){.kind = ORIGIN_UNKNOWN});
}

json_t *guests_describe(const struct exports *exports, const struct config *wanted)
{
    json_t *guests = json_array();
    LIST_FOR_EACH (node, &exports->list) {
        struct export *export = export_of(node);
        const struct client_config *client =
            wanted ? config_find_client(wanted, export->config.name) : NULL;
        if (!client || tcp_config_differs(&export->frontend.tcp, &client->tcp))
            add_guests(guests, export, client != NULL);
    }
    return guests;
}
