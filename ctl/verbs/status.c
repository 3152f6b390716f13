/* `status` shows any problems, a summary of the cache, and a row for each client. */
#include "verbs/verbs.h"

#include "view/fetch.h"
#include "view/problems.h"
#include "view/status.h"
#include "view/text.h"

static void print_status(FILE *stream, const json_t *status)
{
    bool has_colour = wants_colour(stream);
    size_t index;
    json_t *client;
    fputs(has_colour ? "\033[31m" : "", stream);
    print_problems(stream, status);
    fputs(has_colour ? "\033[0m" : "", stream);
    print_summary(stream, status);
    fputs(has_colour ? "\n\033[1m" : "\n", stream);
    print_table_head(stream);
    fputs(has_colour ? "\033[0m" : "", stream);
    json_array_foreach (json_object_get(status, "clients"), index, client)
        print_table_row(stream, status, client, NULL);
}

int run_status(const struct arguments *arguments)
{
    return show_status(arguments, fetch_status, print_status);
}
