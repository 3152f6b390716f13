/* `status` shows any problems, a summary, the cache devices and the clients. */
#include "verbs/verbs.h"

#include "view/fetch.h"
#include "view/problems.h"
#include "view/status.h"
#include "view/table.h"

static void print_status(FILE *stream, const json_t *status)
{
    bool has_colour = wants_colour(stream);
    const json_t *clients = json_object_get(status, "clients");
    int columns = name_columns(status);
    size_t index;
    json_t *client;
    fputs(has_colour ? "\033[31m" : "", stream);
    print_problems(stream, status);
    fputs(has_colour ? "\033[0m" : "", stream);
    print_summary(stream, status);
    fputc('\n', stream);
    print_device_table(stream, status);
    fputc('\n', stream);
    if (json_array_size(clients) == 0) {
        fputs("There are no clients yet. 'nbdcachectl add' puts a disk behind the cache.\n",
              stream);
        return;
    }
    print_table_head(stream, columns);
    json_array_foreach (clients, index, client)
        print_table_row(stream, columns, client, NULL);
    json_array_foreach (clients, index, client) {
        fputc('\n', stream);
        print_client_details(stream, client);
    }
}

int run_status(const struct arguments *arguments)
{
    return show_status(arguments, fetch_status, print_status);
}
